/* What someone has changed: the difference between an overlay and its image, whatever steps led to it. */
import type { ByteString } from '../../formats/bytes.js';
import { childrenOf, type Entry, isDirectory, isSame } from './entry.js';

/** A name that differs from the image's, or a directory on the way to one. */
export interface LocalChange {
  /** From the overlay's root, with a slash before each name. */
  path: ByteString;
  /** Null if it was deleted. */
  entry: Entry | null;
  /** What the image has there. */
  base: Entry | null;
  /** False for a directory that only holds changes. */
  differs: boolean;
  children: LocalChange[];
}

/** The paths in `ignored` count as unchanged. */
export function findChanges(
  entry: Entry | null,
  base: Entry | null,
  ignored: readonly string[] = [],
  path = '',
): LocalChange {
  const change: LocalChange = { path: path as ByteString, entry, base, differs: false, children: [] };
  if (entry && base && entry.nid !== null && entry.nid === base.nid && entry.lower.view === base.lower.view)
    return change;
  change.differs = !(entry && base && isSame(entry, base));
  const present = childrenOf(entry);
  // A directory that was deleted or replaced is one change, however much it held.
  const shipped = childrenOf(isDirectory(entry) ? base : null);
  for (const name of [...new Set([...present.keys(), ...shipped.keys()])].sort()) {
    if (ignored.includes(`${path}/${name}`)) continue;
    const child = findChanges(present.get(name) ?? null, shipped.get(name) ?? null, ignored, `${path}/${name}`);
    if (hasChanges(child)) change.children.push(child);
  }
  return change;
}

export function hasChanges({ differs, children }: LocalChange): boolean {
  return differs || children.length > 0;
}

export function nameOf({ path }: LocalChange): ByteString {
  return path.slice(path.lastIndexOf('/') + 1) as ByteString;
}

/** Those that differ, each directory before its content. */
export function* eachChange(change: LocalChange): Generator<LocalChange> {
  if (change.differs) yield change;
  for (const child of change.children) yield* eachChange(child);
}
