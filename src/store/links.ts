/*
 * The symlinks that give objects names.
 *
 *   entry   streams/NAME or images/NAME             points at an object
 *   ref     streams/refs/NAME or images/refs/NAME   points at an entry, and keeps it alive
 */
import { readdirSync, readlinkSync, unlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { damaged, ifPresent, isSystemError, withContext } from '../errors.js';
import { digestOfPath, fanOut, type VerityDigest } from '../formats/ids.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { parsePackedSplitstream } from '../formats/repository/splitstream.js';
import { syncPath } from '../native/files.js';
import { readObject } from './objects.js';
import type { Repository } from './repository.js';
import { accessPath } from './writable.js';

export type LinkKind = 'streams' | 'images';

export const LINK_KINDS: readonly LinkKind[] = ['streams', 'images'];

/** A symlink to create. `path` counts from the repository's root. */
export interface Link {
  path: string;
  target: string;
}

export function entryLink(kind: LinkKind, name: string, digest: VerityDigest): Link {
  return { path: `${kind}/${name}`, target: `../objects/${fanOut(digest)}` };
}

export function streamRefPath(name: string): string {
  return `streams/refs/${name}`;
}

export function refLink(kind: LinkKind, name: string, entry: string): Link {
  return { path: `${kind}/refs/${name}`, target: '../'.repeat(name.split('/').length) + entry };
}

/** Undefined if nothing is there, null if it is no symlink. */
function readLink(repository: Repository, path: string): string | null | undefined {
  try {
    return ifPresent(() => readlinkSync(join(repository.path, path)));
  } catch (error) {
    if (isSystemError(error, 'EINVAL')) return null;
    throw error;
  }
}

export function isCurrent(repository: Repository, { path, target }: Link): boolean {
  return readLink(repository, path) === target;
}

export function readEntry(repository: Repository, kind: LinkKind, name: string): VerityDigest | undefined {
  const target = readLink(repository, `${kind}/${name}`);
  if (target === undefined) return undefined;
  const digest = target && digestOfPath(target, repository.algorithm);
  if (!digest) throw damaged(`${kind}/${name} is not a link to an object`);
  return digest;
}

export function listEntryNames(repository: Repository, kind: LinkKind): string[] {
  const names = ifPresent(() => readdirSync(join(repository.path, kind))) ?? [];
  return names.filter((name) => name !== 'refs').sort();
}

/** The name of the entry that a ref points at. As in composefs-rs, only the last component counts. */
export function readRef(repository: Repository, kind: LinkKind, name: string): string | undefined {
  const target = readLink(repository, `${kind}/refs/${name}`);
  if (target === null) throw damaged(`${kind}/refs/${name} is not a symlink`);
  return target && basename(target);
}

/** The refs at any depth under one folder of `refs/`, or under all of it. */
export function listRefNames(repository: Repository, kind: LinkKind, folder = ''): string[] {
  const found =
    ifPresent(() => readdirSync(join(repository.path, kind, 'refs', folder), { withFileTypes: true })) ?? [];
  return found
    .flatMap((item) =>
      item.isDirectory() ? listRefNames(repository, kind, join(folder, item.name)) : join(folder, item.name),
    )
    .sort();
}

/** Removes links, then brings that to the disk. It needs no free space. */
export function removeLinks(repository: Repository, paths: readonly string[]): void {
  const directories = new Set<string>();
  for (const path of paths) {
    ifPresent(() => unlinkSync(join(accessPath(repository.path), path)));
    directories.add(dirname(join(repository.path, path)));
  }
  for (const directory of directories) ifPresent(() => syncPath(directory));
}

export function readStream(repository: Repository, digest: VerityDigest): PackedSplitstream {
  const bytes = readObject(repository, digest);
  try {
    return parsePackedSplitstream(bytes, repository.algorithm);
  } catch (error) {
    throw withContext(error, `object ${digest}`);
  }
}
