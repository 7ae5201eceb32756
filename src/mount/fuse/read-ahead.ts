/*
 * Programs such as tar and cp read a directory's files in the order that it lists them. Once one has been seen to, the next
 * file is decoded, opened and checked while the program is busy with the last.
 */
import { ifPossible } from '../../errors.js';
import type { FileContent, ImageView } from '../../formats/erofs/image-view.js';
import { MiB } from '../../formats/limits.js';
import type { ObjectReader } from './contents.js';

/** Other requests wait for the check, so a wrong guess must be cheap. */
const MAX_GUESS_SIZE = MiB;

export class ReadAhead {
  readonly #view: ImageView;
  readonly #objects: ObjectReader;
  /** For each file that has been listed, the one that was listed after it. */
  readonly #successors = new Map<number, number>();
  #lastListed = 0;
  #current: { nid: number; file: FileContent } | undefined;
  #guess: { nid: number; file: FileContent } | undefined;
  #due: number | undefined;

  constructor(view: ImageView, objects: ObjectReader) {
    this.#view = view;
    this.#objects = objects;
  }

  /** For a regular file that is not empty. */
  listed(nid: number): void {
    this.#successors.set(this.#lastListed, nid);
    this.#lastListed = nid;
  }

  /** The file that a read is for. */
  reading(nid: number): FileContent {
    if (this.#current?.nid !== nid) {
      const isInOrder = this.#current !== undefined && this.#successors.get(this.#current.nid) === nid;
      this.#due = isInOrder ? this.#successors.get(nid) : undefined;
      this.#current =
        this.#guess?.nid === nid ? this.#guess : { nid, file: this.#view.contentOf(nid, this.#objects.algorithm) };
    }
    return this.#current.file;
  }

  /** Call it between requests. A file that fails here fails again, and is reported, when it is read. */
  prepareNext(): void {
    const nid = this.#due;
    if (nid === undefined) return;
    this.#due = undefined;
    ifPossible(() => {
      const file = this.#view.contentOf(nid, this.#objects.algorithm);
      this.#guess = { nid, file };
      if (!file.content && file.size <= MAX_GUESS_SIZE) this.#objects.prepare(file);
    });
  }
}
