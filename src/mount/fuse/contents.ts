/* Reads from objects at any offset. None of an object is handed out before it has been checked. */

import { closeSync, fstatSync, readSync } from 'node:fs';
import { damaged } from '../../errors.js';
import type { FileContent } from '../../formats/erofs/image-view.js';
import type { Algorithm, VerityDigest } from '../../formats/ids.js';
import { closing } from '../../native/files.js';
import { ObjectFile } from '../../store/objects.js';
import type { Repository } from '../../store/repository.js';

/** Well under the usual limit on descriptors. Opening one again means checking it again. */
const MAX_OPEN = 512;
/** The kernel asks for this much at once, so a file of up to this size is read whole, and not kept open. */
const MAX_SMALL_SIZE = 128 * 1024;

interface OpenObject {
  fd: number;
  /** When its inode had last changed, as of the check. */
  changed: number;
}

export class ObjectReader {
  readonly algorithm: Algorithm;
  readonly #repository: Repository;
  /** The one that was used last is last. */
  readonly #open = new Map<VerityDigest, OpenObject>();
  readonly #smallBytes = Buffer.allocUnsafeSlow(MAX_SMALL_SIZE + 1);
  /** The file whose checked bytes are in `#smallBytes`, until they have been handed out to their end. */
  #smallFile: FileContent | null = null;

  constructor(repository: Repository) {
    this.algorithm = repository.algorithm;
    this.#repository = repository;
  }

  /** Fills `into` from an external file, or as much of it as the file has from `offset` on. Returns how much. */
  read(file: FileContent, offset: number, into: Buffer): number {
    const wanted = Math.max(0, Math.min(into.length, file.size - offset));
    if (file.size <= MAX_SMALL_SIZE) {
      this.#loadSmall(file);
      if (offset + wanted === file.size) this.#smallFile = null;
      return this.#smallBytes.copy(into, 0, offset, offset + wanted);
    }
    if (readSync(this.#descriptorOf(file), into, 0, wanted, offset) < wanted)
      throw damaged('the object is shorter than its file');
    return wanted;
  }

  /** Checks an external file that is about to be read. */
  prepare(file: FileContent): void {
    if (file.size <= MAX_SMALL_SIZE) this.#loadSmall(file);
    else this.#descriptorOf(file);
  }

  #loadSmall(file: FileContent): void {
    if (this.#smallFile === file) return;
    // A failure leaves unchecked bytes behind.
    this.#smallFile = null;
    closing(new ObjectFile(this.#repository, digestOf(file)), (object) => object.readInto(this.#smallBytes, file.size));
    this.#smallFile = file;
  }

  #descriptorOf(file: FileContent): number {
    const digest = digestOf(file);
    const object = this.#open.get(digest);
    this.#open.delete(digest);
    // One that was written to, or that a repair has replaced, is opened and checked again.
    const isCurrent = object && fstatSync(object.fd).ctimeMs === object.changed;
    if (object && !isCurrent) closeSync(object.fd);
    const { fd, changed } = isCurrent ? object : this.#check(digest);
    this.#open.set(digest, { fd, changed });
    return fd;
  }

  #check(digest: VerityDigest): OpenObject {
    for (const [oldest, { fd }] of this.#open) {
      if (this.#open.size < MAX_OPEN) break;
      closeSync(fd);
      this.#open.delete(oldest);
    }
    const { fd } = ObjectFile.checked(this.#repository, digest);
    return { fd, changed: fstatSync(fd).ctimeMs };
  }
}

function digestOf({ digest }: FileContent): VerityDigest {
  if (!digest) throw damaged('the image names no object for the file');
  return digest;
}
