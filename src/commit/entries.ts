/* What a directory and a tarball share: the options that change their entries, and what OSTree cannot hold. */

import { CfstoreError, malformed } from '../errors.js';
import { type ByteString, byName, isValidUtf8 } from '../formats/bytes.js';
import {
  type Attributes,
  checkXattrs,
  fileType,
  S_IFBLK,
  S_IFCHR,
  S_IFDIR,
  S_IFIFO,
  S_IFLNK,
  S_IFREG,
  S_IFSOCK,
} from '../formats/inode.js';
import { checkFileHeader, type FileHeader } from '../formats/ostree/file.js';
import { notify } from '../operation.js';
import type { Options } from '../options/table.js';
import { plural } from '../text.js';

const SPECIAL_KINDS = new Map([
  [S_IFBLK, 'a device'],
  [S_IFCHR, 'a device'],
  [S_IFIFO, 'a FIFO'],
  [S_IFSOCK, 'a socket'],
]);

export type EntryOptions = Options<'commit'>;

export function attributesOf({ uid, gid, mode, xattrs }: Attributes, options: EntryOptions): Attributes {
  const sorted = options.xattrs === false ? [] : xattrs.toSorted(byName);
  checkXattrs(sorted);
  return { uid: options.ownerUid ?? uid, gid: options.ownerGid ?? gid, mode, xattrs: sorted };
}

export function fileHeaderOf(attributes: Attributes, size: number, target: ByteString): FileHeader {
  if (!isValidUtf8(target)) throw new CfstoreError('UNSUPPORTED', 'its target is not UTF-8');
  return checkFileHeader({ ...attributes, size: fileType(attributes) === S_IFREG ? size : 0, target });
}

export function checkUtf8Name(name: ByteString): void {
  if (!isValidUtf8(name)) throw new CfstoreError('UNSUPPORTED', 'its name is not UTF-8', 'Rename it.');
}

/** Devices, FIFOs and sockets: refuses them, or else counts them as they are left out. */
export class SpecialFiles {
  readonly #options: EntryOptions;
  #count = 0;

  constructor(options: EntryOptions) {
    this.#options = options;
  }

  skips(entry: { mode: number }): boolean {
    const type = fileType(entry);
    if (type === S_IFREG || type === S_IFLNK || type === S_IFDIR) return false;
    const kind = SPECIAL_KINDS.get(type);
    // libarchive gives no type to the rest of a file in a multi-volume tarball. Leaving that out would lose data.
    if (!kind) throw malformed('it has no known type, or continues a file from another volume');
    if (!this.#options.skipSpecial) {
      const problem = `it is ${kind}, and OSTree has only files, symlinks and directories`;
      throw new CfstoreError('UNSUPPORTED', problem, 'Remove it, or pass --skip-special.');
    }
    this.#count++;
    return true;
  }

  report(): void {
    const kinds = ['device, FIFO or socket', 'devices, FIFOs or sockets'] as const;
    if (this.#count > 0) notify(this.#options, `left out ${plural(this.#count, ...kinds)}`);
  }
}
