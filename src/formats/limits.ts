/* What a remote may ask of this process. Each is set well above real use; docs/limits.md lists them. */
import { CfstoreError } from '../errors.js';

export const MiB: number = 1024 * 1024;

/** One commit, dirtree, summary or other metadata file. libostree has the same limit. */
export const MAX_METADATA_SIZE: number = 128 * MiB;
/** A dirmeta or a file's header: more than the xattrs and the symlink target that an image can hold. */
export const MAX_HEADER_SIZE: number = 64 * 1024;
/** All the metadata of one commit, as its stream holds it. */
export const MAX_STREAM_SIZE: number = 1024 * MiB;
/** composefs-rs treats a larger image as invalid. */
export const MAX_IMAGE_SIZE: number = 1024 * MiB;
/** Directories below the root. */
export const MAX_DEPTH = 2048;
/** Names in a commit, counting a shared subtree each time it appears. */
export const MAX_ENTRIES = 10_000_000;
/** One part of a static delta, packed or unpacked. Objects are never split, so this is also its largest file. */
export const MAX_PART_SIZE: number = 4000 * MiB;
/** What is encoded must fit in one Buffer. Only a single-file delta comes near. */
export const MAX_BUFFER_SIZE: number = 4095 * MiB;
/** A superblock that is signed or checked, with the parts in it. Node's cryptography takes under 2 GiB at once. */
export const MAX_SIGNED_SIZE: number = 2000 * MiB;
/** What xz may use to decode a part. libostree allows the same, and writes parts that need 33 MiB. */
export const MAX_XZ_MEMORY: number = 100 * MiB;

export function tooLarge(what: string, limit: number): CfstoreError {
  const size = limit % MiB === 0 ? `${limit / MiB} MiB` : `${limit} bytes`;
  return new CfstoreError('LIMIT', `${what} is larger than the limit of ${size}`);
}
