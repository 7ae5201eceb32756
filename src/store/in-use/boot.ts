/*
 * The images that are prepared for booting, and the one that runs.
 *
 *   streams/refs/cfstore/boot/IMAGE   keeps the commit, through either program's gc
 *   images/refs/cfstore/boot/IMAGE    keeps the image, even if cfsctl writes the commit's stream again without it
 */
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { ifPresent } from '../../errors.js';
import { isDigest, type VerityDigest } from '../../formats/ids.js';
import { listRefNames, readEntry } from '../links.js';
import { BOOT_FOLDER } from '../refs/ref-names.js';
import type { Repository } from '../repository.js';
import { imageOfSource, readMountTable } from './table.js';

export function bootRef(image: VerityDigest): string {
  return `${BOOT_FOLDER}/${image}`;
}

export function listPreparedImages(repository: Repository): VerityDigest[] {
  const names = listRefNames(repository, 'images', BOOT_FOLDER).map((ref) => basename(ref));
  return names.filter((name) => isDigest(name, repository.algorithm));
}

/** What composefs-setup-root looks for on the kernel's command line. The `?` lets it do without fs-verity. */
export function kernelArgument({ sealed, algorithm }: Repository, image: VerityDigest): string {
  return `composefs.digest=${sealed ? '' : '?'}v1-${algorithm}-12:${image}`;
}

/**
 * The image of this repository that is the root filesystem. A root with an overlay of its own does not show it, and
 * then it is the first on the kernel's command line that is stored, which is the one that composefs-setup-root takes.
 */
export function bootedImage(repository: Repository): VerityDigest | null {
  const roots = readMountTable().flatMap(({ target, source }) => (target === '/' && imageOfSource(source)) || []);
  const isStored = (name: string): name is VerityDigest =>
    isDigest(name, repository.algorithm) && readEntry(repository, 'images', name) !== undefined;
  return [...roots.reverse(), ...imagesNamedBy(readCommandLine())].find(isStored) ?? null;
}

/** The running kernel's. Empty without /proc. */
export function readCommandLine(): string {
  return ifPresent(() => readFileSync('/proc/cmdline', 'utf8')) ?? '';
}

export function imagesNamedBy(commandLine: string): string[] {
  const named = commandLine.matchAll(/(?<=^|[\s"])composefs(?:=\??|\.digest="?\??v\d-sha\d+-12:)([0-9a-f]+)/g);
  return Array.from(named, ([, name = '']) => name);
}
