/* Where the config promises tombstones, libostree takes a parent commit that is absent without one for damage. */
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, fanOut } from '../formats/ids.js';
import type { Archive } from './archive.js';

function tombstonePath(commit: Checksum): string {
  return `objects/${fanOut(commit)}.tombstone-commit`;
}

export function stageTombstone(archive: Archive, commit: Checksum): void {
  if (!archive.isSet('tombstone-commits')) return;
  const content = [gv.entryOf('commit', gv.bytes, Buffer.from(`${commit}\0`))];
  archive.stage(tombstonePath(commit), gv.encode(gv.dictionary, content));
}

/** A commit is often published without its parent. */
export function stageParentTombstone(archive: Archive, parent: Checksum | null): void {
  if (parent && !archive.hasCommitObject(parent)) stageTombstone(archive, parent);
}

export function removeTombstone(archive: Archive, commit: Checksum): void {
  archive.remove(tombstonePath(commit));
}
