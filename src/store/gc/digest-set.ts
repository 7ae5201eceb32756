/* A set of digests as bytes. A `Set` of a million strings takes three times the memory, and longer to fill and search. */
import { type Algorithm, DIGEST_SIZE, type VerityDigest } from '../../formats/ids.js';

const FIRST_CAPACITY = 1024;

export class DigestSet {
  /** The 32-bit words of one digest. */
  readonly #width: number;
  readonly #key: Int32Array;
  readonly #keyBytes: Buffer;
  /** Streams list any digests they like, so where one lands must not be predictable. */
  readonly #multipliers: Int32Array;
  /** The digests, in the order they came. */
  #words: Int32Array;
  /** Open addressing, at most half full: 0, or the number of a digest, counting from 1. */
  #slots = new Uint32Array(2 * FIRST_CAPACITY);
  #size = 0;

  constructor(algorithm: Algorithm) {
    this.#width = DIGEST_SIZE[algorithm] / 4;
    this.#key = new Int32Array(this.#width);
    this.#keyBytes = Buffer.from(this.#key.buffer);
    this.#multipliers = this.#key.map(() => (Math.random() * 2 ** 32) | 1);
    this.#words = new Int32Array(FIRST_CAPACITY * this.#width);
  }

  has(digest: VerityDigest): boolean {
    this.#keyBytes.write(digest, 'hex');
    return this.#slots[this.#slotOf(this.#key, 0)] !== 0;
  }

  add(digest: VerityDigest): void {
    if (2 * this.#size === this.#slots.length) this.#grow();
    this.#keyBytes.write(digest, 'hex');
    const slot = this.#slotOf(this.#key, 0);
    if (this.#slots[slot] !== 0) return;
    this.#words.set(this.#key, this.#size * this.#width);
    this.#slots[slot] = ++this.#size;
  }

  /** The slot that has the digest at `at`, or else the free one where it belongs. */
  #slotOf(key: Int32Array, at: number): number {
    const width = this.#width;
    const mask = this.#slots.length - 1;
    let hash = 0;
    for (let word = 0; word < width; word++)
      hash = (hash + Math.imul(key[at + word] as number, this.#multipliers[word] as number)) | 0;
    for (let slot = hash >>> Math.clz32(mask); ; slot = (slot + 1) & mask) {
      const number = this.#slots[slot] as number;
      if (number === 0) return slot;
      let word = 0;
      while (word < width && this.#words[(number - 1) * width + word] === key[at + word]) word++;
      if (word === width) return slot;
    }
  }

  #grow(): void {
    const words = new Int32Array(2 * this.#words.length);
    words.set(this.#words);
    this.#words = words;
    this.#slots = new Uint32Array(2 * this.#slots.length);
    for (let index = 0; index < this.#size; index++) this.#slots[this.#slotOf(words, index * this.#width)] = index + 1;
  }
}
