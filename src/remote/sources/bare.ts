/* File objects in the repository modes that keep them uncompressed. */
import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError, ifPresent, malformed } from '../../errors.js';
import { type ByteString, byName, byteString } from '../../formats/bytes.js';
import { decode } from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { type Attributes, fileType, MAX_TARGET, S_IFLNK } from '../../formats/inode.js';
import type { ObjectSize } from '../../formats/ostree/commit.js';
import { attributesCodec } from '../../formats/ostree/directory.js';
import { checkFileHeader } from '../../formats/ostree/file.js';
import { ostreeObjectPath } from '../../formats/ostree/names.js';
import { readXattrs } from '../../native/files.js';
import { readAll, type Transport } from '../transport/transport.js';
import type { FileRequest, FileSource, OpenFile } from './archive.js';

export type BareMode = 'bare' | 'bare-user' | 'bare-user-only';

const ATTRIBUTE_READERS: Record<BareMode, (path: string, status: Stats) => Attributes> = {
  bare(path: string, { uid, gid, mode }: Stats): Attributes {
    const xattrs = readXattrs(path).map(([name, value]) => ({ name: byteString(name), value: byteString(value) }));
    return { uid, gid, mode, xattrs: xattrs.sort(byName) };
  },
  'bare-user'(path: string): Attributes {
    const stored = readXattrs(path).find(([name]) => name.toString() === 'user.ostreemeta');
    if (stored) return decode(attributesCodec, stored[1]);
    throw new CfstoreError(
      'MALFORMED',
      `${path} has lost its user.ostreemeta xattr`,
      'Copy such a repository with "cp -a".',
    );
  },
  'bare-user-only': (_: string, { mode }: Stats): Attributes => ({ uid: 0, gid: 0, mode, xattrs: [] }),
};

export function isBareMode(mode: string): mode is BareMode {
  return Object.hasOwn(ATTRIBUTE_READERS, mode);
}

function statusOf(location: string): Stats {
  const status = ifPresent(() => lstatSync(location));
  if (!status) throw new CfstoreError('NOT_FOUND', `${location} does not exist`);
  return status;
}

export function bareFiles(root: string, mode: BareMode, transport: Transport): FileSource {
  async function measure(id: Checksum): Promise<ObjectSize> {
    const { size } = statusOf(join(root, ostreeObjectPath(id, 'file')));
    return { download: size, disk: size };
  }

  async function fetch(id: Checksum, openFile: OpenFile, { signal }: FileRequest): Promise<void> {
    const path = ostreeObjectPath(id, 'file');
    const location = join(root, path);
    const status = statusOf(location);
    if (mode === 'bare-user' && !status.isFile()) throw malformed(`${location} is not a regular file`);
    const attributes = ATTRIBUTE_READERS[mode](location, status);

    if (fileType(attributes) !== S_IFLNK) {
      const header = checkFileHeader({ ...attributes, size: status.size, target: '' as ByteString });
      return transport.get({ path, signal, open: () => openFile(header, false) });
    }
    // In `bare-user`, a symlink is a file that holds the target and a NUL.
    const target = status.isFile()
      ? (await readAll(transport, { path, signal }, MAX_TARGET + 1)).subarray(0, -1)
      : readlinkSync(location, 'buffer');
    openFile(checkFileHeader({ ...attributes, size: 0, target: byteString(target) }), false);
  }
  return { fetch, measure };
}
