/* Reads from objects at any offset. None of an object is handed out before it has been checked. */
import { closeSync, fstatSync, readSync } from 'node:fs';
import { damaged } from '../../errors.js';
import { objectOf } from '../../formats/erofs/image-view.js';
import type { ImageNode } from '../../formats/erofs/tree.js';
import type { VerityDigest } from '../../formats/ids.js';
import { openCheckedObject } from '../../store/objects.js';
import type { Repository } from '../../store/repository.js';

/** Well under the usual limit on descriptors. Opening one again means checking it again. */
const MAX_OPEN = 512;

interface OpenObject {
  fd: number;
  /** When its inode had last changed, as of the check. */
  changed: number;
}

export class ObjectReader {
  readonly #repository: Repository;
  /** The one that was used last is last. */
  readonly #open = new Map<VerityDigest, OpenObject>();

  constructor(repository: Repository) {
    this.#repository = repository;
  }

  /** Fills `into` from an external file, or as much of it as the file has from `offset` on. Returns how much. */
  read(node: ImageNode, offset: number, into: Buffer): number {
    const wanted = Math.max(0, Math.min(into.length, node.size - offset));
    if (readSync(this.open(node), into, 0, wanted, offset) < wanted)
      throw damaged('the object is shorter than its file');
    return wanted;
  }

  /** The descriptor of a file's object, checked. It stays this reader's to close. */
  open(node: ImageNode): number {
    const digest = objectOf(node, this.#repository.algorithm);
    if (!digest) throw damaged('the image names no object for the file');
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
    const fd = openCheckedObject(this.#repository, digest);
    return { fd, changed: fstatSync(fd).ctimeMs };
  }
}
