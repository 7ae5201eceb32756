/* The versions of a published ref. Commits need not name a parent, so each head that is replaced is noted. */
import { type Checksum, checksumOf, isChecksum } from '../formats/ids.js';
import { MAX_NAME } from '../formats/inode.js';
import { parseCommit } from '../formats/ostree/commit.js';
import { flattenName } from '../store/refs/ref-names.js';
import type { Archive } from './archive.js';

/** The publisher's own notes. libostree leaves `extensions/` to other programs, and no client reads it. */
export const NOTES = 'extensions/cfstore';

const MAX_NOTED = 1000;

export function versionsNote(ref: string): string {
  const flat = flattenName(ref);
  return `${NOTES}/versions/${Buffer.byteLength(flat) > MAX_NAME ? checksumOf(Buffer.from(ref)) : flat}`;
}

function noted(archive: Archive, ref: string): Checksum[] {
  return (archive.read(versionsNote(ref))?.toString().split('\n') ?? []).filter(isChecksum);
}

export function noteVersion(archive: Archive, ref: string, head: Checksum, replaced: Checksum | undefined): void {
  const versions = new Set([head, replaced ?? head, ...noted(archive, ref)]);
  archive.stage(versionsNote(ref), [...versions].slice(0, MAX_NOTED).join('\n'));
}

/** The head, and up to `earlier` more that the archive has whole, newest first. A ref of null has only its parents. */
export function versionsOf(archive: Archive, ref: string | null, head: Checksum, earlier: number): Checksum[] {
  const notes = ref === null ? [] : noted(archive, ref);
  // If another program has moved the ref since, its parents come before the notes.
  const versions = new Set([head, ...(notes[0] === head ? notes.filter((id) => archive.hasCommit(id)) : [])]);
  for (const id of versions) {
    if (versions.size > earlier || !archive.hasCommitObject(id)) break;
    const { parent } = parseCommit(archive.metadata(id, 'commit'));
    if (parent && archive.hasCommit(parent)) versions.add(parent);
  }
  return [...new Set([...versions, ...notes.filter((id) => archive.hasCommit(id))])].slice(0, earlier + 1);
}
