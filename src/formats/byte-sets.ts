/* Sets of byte strings that number their members from 0, so that columns can say more about each. */
import { EMPTY } from './bytes.js';
import { copyBytes, NONE, withRoom } from './columns.js';

/** Remotes choose the members, so where one lands must not be predictable. */
const MULTIPLIERS = Int32Array.from({ length: 16 }, () => (Math.random() * 2 ** 32) | 1);

/** Open addressing over members that lie in one array of words. */
abstract class WordSet {
  size = 0;
  /** Replaced as the set grows. */
  bytes: Buffer = EMPTY;
  protected words: Int32Array = new Int32Array(0);
  /** At most half full: 0, or a member's number plus one. They are filled at the first search. */
  #slots = new Int32Array(0);

  /** Where a member starts, in words. */
  protected abstract wordOf(member: number): number;
  protected abstract wordCountOf(member: number): number;

  protected useBytes(bytes: Buffer): void {
    this.bytes = bytes;
    this.words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >> 2);
  }

  /** The member that equals `count` words of `key`, or NONE. With `add`, an absent key becomes member `size`. */
  protected search(key: Int32Array, at: number, count: number, add: boolean): number {
    if (2 * this.size >= this.#slots.length) this.#rehash();
    const { words } = this;
    const slots = this.#slots;
    const mask = slots.length - 1;
    for (let slot = hashWords(key, at, count) & mask; ; slot = (slot + 1) & mask) {
      const member = (slots[slot] as number) - 1;
      if (member === NONE) {
        if (add) slots[slot] = this.size + 1;
        return NONE;
      }
      const start = this.wordOf(member);
      let word = 0;
      while (word < count && words[start + word] === key[at + word]) word++;
      if (word === count) return member;
    }
  }

  #rehash(): void {
    const slots = new Int32Array(Math.max(64, 2 ** (33 - Math.clz32(this.size))));
    const mask = slots.length - 1;
    for (let member = 0; member < this.size; member++) {
      let slot = hashWords(this.words, this.wordOf(member), this.wordCountOf(member)) & mask;
      while (slots[slot] !== 0) slot = (slot + 1) & mask;
      slots[slot] = member + 1;
    }
    this.#slots = slots;
  }
}

function hashWords(words: Int32Array, at: number, count: number): number {
  let hash = 0;
  for (let word = 0; word < count; word++) {
    hash = Math.imul(hash ^ (words[at + word] as number), MULTIPLIERS[word & 15] as number);
    hash ^= hash >>> 16;
  }
  return hash;
}

/** Checksums or digests. Member n is at `n * width` in `bytes`. */
export class IdSet extends WordSet {
  readonly width: number;
  readonly #wordCount: number;
  readonly #key: Int32Array;
  readonly #keyBytes: Buffer;

  /** `members` is used in place, and never written to. */
  constructor(width: number, members: Buffer = EMPTY) {
    super();
    this.width = width;
    this.#wordCount = width >> 2;
    this.#key = new Int32Array(this.#wordCount);
    this.#keyBytes = Buffer.from(this.#key.buffer);
    this.useBytes(members.byteOffset % 4 === 0 ? members : Buffer.from(Uint8Array.from(members).buffer));
    this.size = members.length / width;
  }

  /** All members, back to back. */
  get packed(): Buffer {
    return this.bytes.subarray(0, this.size * this.width);
  }

  /** NONE if it is absent. */
  find(source: Buffer, at: number): number {
    copyBytes(source, at, at + this.width, this.#keyBytes, 0);
    return this.search(this.#key, 0, this.#wordCount, false);
  }

  findHex(hex: string): number {
    const isWhole = hex.length === 2 * this.width && this.#keyBytes.write(hex, 'hex') === this.width;
    return isWhole ? this.search(this.#key, 0, this.#wordCount, false) : NONE;
  }

  hasHex(hex: string): boolean {
    return this.findHex(hex) !== NONE;
  }

  /** The number here of a member of another set. */
  findMember(other: IdSet, member: number): number {
    return this.search(other.words, member * this.#wordCount, this.#wordCount, false);
  }

  /** Returns its number, which is new only if it was absent. */
  add(source: Buffer, at: number): number {
    copyBytes(source, at, at + this.width, this.#keyBytes, 0);
    return this.#addWords(this.#key, 0);
  }

  addHex(hex: string): number {
    this.#keyBytes.write(hex, 'hex');
    return this.#addWords(this.#key, 0);
  }

  addMember(other: IdSet, member: number): number {
    return this.#addWords(other.words, member * this.#wordCount);
  }

  /** Adds ids that lie back to back. */
  addAll(packed: Buffer): void {
    const other = new IdSet(this.width, packed);
    for (let member = 0; member < other.size; member++) this.addMember(other, member);
  }

  hexOf(member: number): string {
    return this.bytes.toString('hex', member * this.width, (member + 1) * this.width);
  }

  copyMember(member: number, target: Buffer, at: number): void {
    copyBytes(this.bytes, member * this.width, (member + 1) * this.width, target, at);
  }

  /** These members, back to back, in a buffer of their own. */
  pack(members: ArrayLike<number>): Buffer {
    const count = this.#wordCount;
    const { words } = this;
    const packed = new Int32Array(members.length * count);
    for (let index = 0; index < members.length; index++) {
      const start = (members[index] as number) * count;
      for (let word = 0; word < count; word++) packed[index * count + word] = words[start + word] as number;
    }
    return Buffer.from(packed.buffer);
  }

  protected wordOf(member: number): number {
    return member * this.#wordCount;
  }

  protected wordCountOf(): number {
    return this.#wordCount;
  }

  #addWords(key: Int32Array, at: number): number {
    const count = this.#wordCount;
    const found = this.search(key, at, count, true);
    if (found !== NONE) return found;
    const start = this.size * count;
    if (start + count > this.words.length) this.useBytes(withRoom(this.bytes, 4 * (start + count)));
    for (let word = 0; word < count; word++) this.words[start + word] = key[at + word] as number;
    return this.size++;
  }
}

/** Byte strings of any length. Each is stored as a word with its length, and then its bytes, zero-filled to a word. */
export class ValueSet extends WordSet {
  #firstWords = new Int32Array(16);
  #usedWords = 0;

  /** Where in `bytes` a member is. */
  startOf(member: number): number {
    return 4 * (this.#firstWords[member] as number) + 4;
  }

  lengthOf(member: number): number {
    return this.words[this.#firstWords[member] as number] as number;
  }

  /** Returns its number, which is new only if it was absent. */
  add(source: Buffer, start: number, end: number): number {
    const at = this.#prepare(end - start);
    copyBytes(source, start, end, this.bytes, at);
    return this.#addPrepared();
  }

  /** Two stretches of `source`, as one value. */
  addJoined(source: Buffer, start: number, end: number, secondStart: number, secondEnd: number): number {
    const at = this.#prepare(end - start + secondEnd - secondStart);
    copyBytes(source, start, end, this.bytes, at);
    copyBytes(source, secondStart, secondEnd, this.bytes, at + end - start);
    return this.#addPrepared();
  }

  addText(text: string, encoding: 'latin1' | 'hex'): number {
    const at = this.#prepare(encoding === 'hex' ? text.length >> 1 : text.length);
    this.bytes.write(text, at, encoding);
    return this.#addPrepared();
  }

  textOf(member: number, encoding: 'latin1' | 'hex'): string {
    return this.bytes.toString(encoding, this.startOf(member), this.startOf(member) + this.lengthOf(member));
  }

  protected wordOf(member: number): number {
    return this.#firstWords[member] as number;
  }

  protected wordCountOf(member: number): number {
    return (this.lengthOf(member) + 7) >> 2;
  }

  /** Makes room after the last member. Returns where the bytes go. */
  #prepare(length: number): number {
    const first = this.#usedWords;
    const end = first + ((length + 7) >> 2);
    if (end > this.words.length) this.useBytes(withRoom(this.bytes, 4 * end));
    this.words[end - 1] = 0;
    this.words[first] = length;
    return 4 * first + 4;
  }

  #addPrepared(): number {
    const first = this.#usedWords;
    const count = ((this.words[first] as number) + 7) >> 2;
    const found = this.search(this.words, first, count, true);
    if (found !== NONE) return found;
    if (this.size === this.#firstWords.length) this.#firstWords = withRoom(this.#firstWords, this.size + 1);
    this.#firstWords[this.size] = first;
    this.#usedWords += count;
    return this.size++;
  }
}
