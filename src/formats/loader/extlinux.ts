/*
 * U-Boot's extlinux.conf, and the counter beside it. Our labels are one section between two comments, at the end: the last
 * `default` wins, so whatever else the file has can stay as it is.
 */
import { formatLines, type LoaderEntry } from './entry.js';

export interface Label {
  name: string;
  /** It has one initrd, since U-Boot loads no more. */
  entry: LoaderEntry;
}

/** The first label is the default. If U-Boot cannot load one, it tries the others in their order. */
export function formatSection(id: string, labels: Label[], fallback: string | null): string {
  const formatLabel = ({ name, entry }: Label): string =>
    `\n${formatLines([
      ['label', name],
      ['  menu label', entry.title],
      ['  linux', entry.linux],
      ['  initrd', entry.initrds[0] ?? null],
      ['  fdt', entry.devicetree],
      ['  fdtdir', entry.fdtdir],
      ['  append', entry.options.join(' ')],
    ])}`;
  const choice = formatLines([
    ['default', labels[0]?.name ?? null],
    ['fallback', fallback],
  ]);
  return `# cfstore ${id} begins; what follows is written anew by each deploy\n${choice}${labels.map(formatLabel).join('')}# cfstore ${id} ends\n`;
}

/** A file's text, read as Latin-1, without our section. It ends in a line break unless it is empty. */
export function withoutSection(text: string, id: string): string {
  const rest = text.replace(
    new RegExp(`^# cfstore ${id} begins[^]*?(^# cfstore ${id} ends.*\\r?\\n?|$(?![^]))`, 'gm'),
    '',
  );
  return rest === '' || rest.endsWith('\n') ? rest : `${rest}\n`;
}

/** What U-Boot imports with `env import -t`, and writes back. Its numbers are hex. */
export interface BootCount {
  /** The name of the entry whose boots are counted. */
  entry: string;
  count: number;
  limit: number;
}

export function formatBootCount({ entry, count, limit }: BootCount): string {
  return `bootcount=${count.toString(16)}\nbootentry=${entry}\nbootlimit=${limit.toString(16)}\n`;
}

/** Null if it is damaged. */
export function parseBootCount(text: string): BootCount | null {
  const [entry, count, limit] = ['bootentry=([\\w-]+)', 'bootcount=([\\da-f]{1,8})', 'bootlimit=([\\da-f]{1,8})'].map(
    (line) => new RegExp(`^${line}$`, 'm').exec(text)?.[1],
  );
  return entry && count && limit
    ? { entry, count: Number.parseInt(count, 16), limit: Number.parseInt(limit, 16) }
    : null;
}
