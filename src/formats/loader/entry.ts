/*
 * An entry of the Boot Loader Specification: lines of a key, spaces and a value. Its file's name holds its counter.
 *
 *   NAME+3.conf     three tries are left
 *   NAME+0-3.conf   none is left, and three were made
 *   NAME.conf       it has booted well
 */
import { readLines } from '../config/text-file.js';
import { splitArguments } from './command-line.js';

export interface LoaderEntry {
  title: string;
  sortKey: string;
  version: string;
  /** These count from the top of the partition. */
  linux: string;
  initrds: string[];
  devicetree: string | null;
  /** A directory of device trees, from which U-Boot takes the board's. */
  fdtdir: string | null;
  options: string[];
}

export interface BootCounter {
  left: number;
  done: number;
}

export function parseEntryName(file: string): { name: string; counter: BootCounter | null } | null {
  const [, name, left, done = '0'] = /^(.+?)(?:\+(\d{1,9})(?:-(\d{1,9}))?)?\.conf$/is.exec(file) ?? [];
  return name ? { name, counter: left ? { left: Number(left), done: Number(done) } : null } : null;
}

export function formatEntryName(name: string, counter: BootCounter | null): string {
  return `${name}${counter ? `+${counter.left}` : ''}${counter?.done ? `-${counter.done}` : ''}.conf`;
}

/** The values of each key, for an entry or for loader.conf. As in the boot loaders, what cannot be understood is passed over. */
export function parseLoaderFile(bytes: Buffer): Map<string, string[]> {
  const values = new Map<string, string[]>();
  for (const { text } of readLines(bytes)) {
    const [, key, value = ''] = /^([^#\s]\S*)\s+(.*)/s.exec(text) ?? [];
    if (key) values.set(key, [...(values.get(key) ?? []), value]);
  }
  return values;
}

export function parseLoaderEntry(bytes: Buffer): LoaderEntry {
  const values = parseLoaderFile(bytes);
  const last = (key: string): string | null => values.get(key)?.at(-1) ?? null;
  return {
    title: last('title') ?? '',
    sortKey: last('sort-key') ?? '',
    version: last('version') ?? '',
    linux: last('linux') ?? '',
    initrds: values.get('initrd')?.flatMap((line) => line.split(/\s+/)) ?? [],
    devicetree: last('devicetree'),
    fdtdir: last('fdtdir'),
    options: values.get('options')?.flatMap(splitArguments) ?? [],
  };
}

export function formatLoaderEntry(entry: LoaderEntry): string {
  return formatLines([
    ['title', entry.title],
    ['sort-key', entry.sortKey],
    ['version', entry.version],
    ['linux', entry.linux],
    ...entry.initrds.map((path): [string, string] => ['initrd', path]),
    ['devicetree', entry.devicetree],
    ['fdtdir', entry.fdtdir],
    ['options', entry.options.join(' ')],
  ]);
}

/** Leaves out the keys that have no value. Whatever a value holds, it stays on its line. */
export function formatLines(lines: [key: string, value: string | null][]): string {
  return lines
    .flatMap(([key, value]) => (value ? `${key} ${value.replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, ' ')}\n` : []))
    .join('');
}
