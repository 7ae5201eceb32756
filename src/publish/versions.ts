/* The versions of a published ref. Commits need not name a parent, so each head that is replaced is noted. */
import { type Checksum, checksumOf, isChecksum } from '../formats/ids.js';
import { MAX_NAME } from '../formats/inode.js';
import { flattenName } from '../store/refs/ref-names.js';
import type { Archive } from './archive.js';
import { NOTES } from './storage/storage.js';

const MAX_NOTED = 1000;

export function versionsNote(ref: string): string {
  const flat = flattenName(ref);
  return `${NOTES}/versions/${Buffer.byteLength(flat) > MAX_NAME ? checksumOf(Buffer.from(ref)) : flat}`;
}

/** Newest first. */
export async function notedVersions(archive: Archive, ref: string): Promise<Checksum[]> {
  const path = versionsNote(ref);
  const text = archive.comingVersions.get(path) ?? (await archive.read(path))?.toString() ?? '';
  return text.split('\n').filter(isChecksum);
}

/** The new head's note waits for `stageVersions`, since the commit of a job that dies before then is no version. */
export async function noteVersion(
  archive: Archive,
  ref: string,
  head: Checksum,
  replaced: Checksum | null,
): Promise<void> {
  const [path, noted] = [versionsNote(ref), await notedVersions(archive, ref)];
  const noteOf = (...newest: Checksum[]): string => [...new Set([...newest, ...noted])].slice(0, MAX_NOTED).join('\n');
  // Once the ref has moved, nothing else tells of a head that another program gave it.
  if (replaced && replaced !== head && !noted.includes(replaced)) archive.put(path, noteOf(replaced));
  archive.comingVersions.set(path, noteOf(head, replaced ?? head));
}

/** For when the refs have moved. */
export async function stageVersions(archive: Archive): Promise<void> {
  for (const [path, text] of archive.comingVersions) await archive.stage(path, text);
}

/** The head, and up to `earlier` more that the archive has whole, newest first. A ref of null has only its parents. */
export async function versionsOf(
  archive: Archive,
  ref: string | null,
  head: Checksum,
  earlier: number,
): Promise<Checksum[]> {
  const { objects } = archive;
  const notes = ref === null || earlier === 0 ? [] : await notedVersions(archive, ref);
  const versions = new Set([head]);
  const add = async (id: Checksum | null | undefined): Promise<void> => {
    if (id && versions.size <= earlier && (await objects.hasCommit(id))) versions.add(id);
  };
  // If another program has moved the ref since, its parents come before the notes.
  if (notes[0] === head) for (const id of notes) await add(id);
  for (const id of versions) if (versions.size <= earlier) await add((await objects.commitIfAny(id))?.commit.parent);
  for (const id of notes) await add(id);
  return [...versions];
}
