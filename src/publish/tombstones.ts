/* Where the config promises tombstones, libostree takes a parent commit that is absent without one for damage. */
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, fanOut } from '../formats/ids.js';
import type { Archive } from './archive.js';

function tombstonePath(commit: Checksum): string {
  return `objects/${fanOut(commit)}.tombstone-commit`;
}

export async function stageTombstone(archive: Archive, commit: Checksum): Promise<void> {
  if (!archive.isSet('tombstone-commits')) return;
  const content = [gv.entryOf('commit', gv.bytes, Buffer.from(`${commit}\0`))];
  await archive.stage(tombstonePath(commit), gv.encode(gv.dictionary, content));
}

/** A commit is often published without its parent. */
export async function stageParentTombstone(archive: Archive, parent: Checksum | null): Promise<void> {
  if (parent && archive.isSet('tombstone-commits') && !(await archive.objects.hasCommitObject(parent)))
    await stageTombstone(archive, parent);
}

export function removeTombstone(archive: Archive, commit: Checksum): Promise<void> {
  return archive.removeIfPresent(tombstonePath(commit));
}
