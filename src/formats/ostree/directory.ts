/*
 * A directory is two objects, each named by the SHA-256 of its bytes.
 *
 *   dirtree  (a(say)a(sayay))   files as (name, checksum); subdirectories as (name, dirtree, dirmeta)
 *   dirmeta  (uuua(ayay))       uid, gid and mode, big-endian; xattrs
 */
import { malformed } from '../../errors.js';
import type { ByteString } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import type { Checksum } from '../ids.js';
import { type Attributes, checkXattrs, PERMISSION_BITS, S_IFDIR } from '../inode.js';
import { MAX_HEADER_SIZE, tooLarge } from '../limits.js';
import { checksumField, xattrsField } from './fields.js';

interface FileEntry {
  name: ByteString;
  file: Checksum;
}

interface DirectoryEntry {
  name: ByteString;
  tree: Checksum;
  meta: Checksum;
}

/** For writing one. `DirtreeCursor` reads them. */
export const dirtreeCodec: gv.Codec<{ files: FileEntry[]; directories: DirectoryEntry[] }> = gv.struct({
  files: gv.array(gv.struct<FileEntry>({ name: gv.rawString, file: checksumField })),
  directories: gv.array(gv.struct<DirectoryEntry>({ name: gv.rawString, tree: checksumField, meta: checksumField })),
});

/** Also the layout of a `bare-user` file's `user.ostreemeta` xattr. */
export const attributesCodec: gv.Codec<Attributes> = gv.struct<Attributes>({
  uid: gv.uint32be,
  gid: gv.uint32be,
  mode: gv.uint32be,
  xattrs: xattrsField,
});

export function parseDirmeta(bytes: Buffer): Attributes {
  if (bytes.length > MAX_HEADER_SIZE) throw tooLarge('it', MAX_HEADER_SIZE);
  const attributes = gv.decode(attributesCodec, bytes);
  if ((attributes.mode & ~PERMISSION_BITS) !== S_IFDIR) {
    throw malformed(`mode ${attributes.mode.toString(8)} is not that of a directory`);
  }
  checkXattrs(attributes.xattrs);
  return attributes;
}
