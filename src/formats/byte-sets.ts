/* Sets of byte strings that number their members from 0, so that columns can say more about each. */

import { endianness } from 'node:os';
import { gatherMembers } from '../native/gather.js';
import { EMPTY, viewOf } from './bytes.js';
import { copyBytes, NONE, withRoom } from './columns.js';

/** Remotes choose the members, so where one lands must not be predictable. */
const MULTIPLIERS = Int32Array.from({ length: 16 }, () => (Math.random() * 2 ** 32) | 1);

const IS_LITTLE_ENDIAN = endianness() === 'LE';
/** A sha256 digest with its length, and some more for longer ones. */
const USUAL_VALUE_SIZE = 48;

/** Open addressing over members that lie in one array of words. */
abstract class WordSet {
  size = 0;
  /** All three are the same memory, which is replaced as the set grows. */
  bytes: Buffer = EMPTY;
  view: DataView = viewOf(EMPTY);
  protected words: Int32Array = new Int32Array(0);
  /** Two words each: a member's number plus one, or 0; and its hash, which spares reading members that differ. */
  #slots = new Int32Array(0);
  /** How many more members the slots take before they are three quarters full. */
  #room = 0;
  #indexed = 0;

  /** Where a member starts, in words. */
  protected abstract wordOf(member: number): number;

  protected useBytes(bytes: Buffer): void {
    this.bytes = bytes;
    this.view = viewOf(bytes);
    this.words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >> 2);
  }

  /** The member that equals `count` words of `key`, or NONE. Unless `newMember` is NONE, an absent key becomes that. */
  protected search(key: Int32Array, at: number, count: number, newMember: number): number {
    if (this.#room === 0) this.reserveSlots(1);
    const { words } = this;
    const slots = this.#slots;
    const mask = slots.length - 2;
    const hash = hashWords(key, at, count);
    let slot = hash & mask;
    for (; slots[slot] !== 0; slot = (slot + 2) & mask) {
      if (slots[slot + 1] !== hash) continue;
      const member = (slots[slot] as number) - 1;
      const start = this.wordOf(member);
      let word = 0;
      while (word < count && words[start + word] === key[at + word]) word++;
      if (word === count) return member;
    }
    if (newMember === NONE) return NONE;
    slots[slot] = newMember + 1;
    slots[slot + 1] = hash;
    this.#room--;
    this.#indexed++;
    return NONE;
  }

  /**
   * Indexes members of one size that are in place already. Returns those that equal an earlier one, which stay out.
   * The hashes come first, so that the second loop is short enough for the processor to wait for several slots at once.
   */
  protected indexRange(first: number, end: number, count: number): number[] {
    this.reserveSlots(end - first);
    const hashes = new Int32Array(end - first);
    for (let member = first; member < end; member++)
      hashes[member - first] = hashWords(this.words, member * count, count);
    const doubtful = placeHashes(this.#slots, hashes, first);
    this.#room -= hashes.length - doubtful.length;
    this.#indexed += hashes.length - doubtful.length;
    return doubtful.filter((member) => this.search(this.words, member * count, count, member) !== NONE);
  }

  protected reserveSlots(count: number): void {
    if (count <= this.#room) return;
    let capacity = 32;
    while (0.75 * capacity < this.#indexed + count) capacity *= 2;
    const [old, slots] = [this.#slots, new Int32Array(2 * capacity)];
    const mask = slots.length - 2;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from] === 0) continue;
      let slot = (old[from + 1] as number) & mask;
      while (slots[slot] !== 0) slot = (slot + 2) & mask;
      slots[slot] = old[from] as number;
      slots[slot + 1] = old[from + 1] as number;
    }
    this.#slots = slots;
    this.#room = (capacity >> 2) * 3 - this.#indexed;
  }
}

/** Returns the members whose hash is there already, which it leaves out. */
function placeHashes(slots: Int32Array, hashes: Int32Array, first: number): number[] {
  const mask = slots.length - 2;
  const doubtful: number[] = [];
  for (let index = 0; index < hashes.length; index++) {
    const hash = hashes[index] as number;
    let slot = hash & mask;
    while (slots[slot] !== 0 && slots[slot + 1] !== hash) slot = (slot + 2) & mask;
    if (slots[slot] !== 0) {
      doubtful.push(first + index);
    } else {
      slots[slot] = first + index + 1;
      slots[slot + 1] = hash;
    }
  }
  return doubtful;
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
  /** The members that it was made with are indexed at the first search. */
  #unindexed: number;

  /** `members` is used in place, and never written to. */
  constructor(width: number, members: Buffer = EMPTY) {
    super();
    this.width = width;
    this.#wordCount = width >> 2;
    this.#key = new Int32Array(this.#wordCount);
    this.#keyBytes = Buffer.from(this.#key.buffer);
    this.useBytes(members.byteOffset % 4 === 0 ? members : Buffer.from(Uint8Array.from(members).buffer));
    this.size = members.length / width;
    this.#unindexed = this.size;
  }

  /**
   * Takes in all members of another set at once, and returns the number here of each. For speed, one that is here already
   * still uses up a number, which no search gives. The other set goes on with this copy of its members.
   */
  merge(other: IdSet): Int32Array {
    if (this.#unindexed > 0) this.#indexFirstMembers();
    const [first, count] = [this.size, this.#wordCount];
    // With some to spare, so that what an update adds does not make the columns move.
    const room = other.size + (other.size >> 3);
    this.reserveSlots(room);
    this.useBytes(withRoom(this.bytes, (first + room) * this.width));
    this.words.set(other.words.subarray(0, other.size * count), first * count);
    this.size += other.size;
    other.useBytes(this.bytes.subarray(first * this.width, this.size * this.width));
    const numbers = new Int32Array(other.size);
    for (let member = 0; member < numbers.length; member++) numbers[member] = first + member;
    for (const member of this.indexRange(first, this.size, count))
      numbers[member - first] = this.findMember(this, member);
    return numbers;
  }

  /** NONE if it is absent. */
  findHex(hex: string): number {
    const isWhole = hex.length === 2 * this.width && this.#keyBytes.write(hex, 'hex') === this.width;
    return isWhole ? this.#search(this.#key, 0, NONE) : NONE;
  }

  hasHex(hex: string): boolean {
    return this.findHex(hex) !== NONE;
  }

  /** The number here of a member of another set. */
  findMember(other: IdSet, member: number): number {
    return this.#search(other.words, member * this.#wordCount, NONE);
  }

  /** Returns its number, which is new only if it was absent. */
  add(source: DataView, at: number): number {
    const key = this.#key;
    for (let word = 0; word < key.length; word++) key[word] = source.getInt32(at + 4 * word, IS_LITTLE_ENDIAN);
    return this.#addWords(key, 0);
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

  /** Copies these members to `target`, one at each `stride`. NONE leaves its place as it is. */
  copyMembers(members: Int32Array, target: Buffer, stride: number = this.width): void {
    gatherMembers(this.bytes, this.width, members, target, stride);
  }

  /** These members, back to back, in a buffer of their own. */
  pack(members: Int32Array): Buffer {
    const packed = Buffer.alloc(members.length * this.width);
    this.copyMembers(members, packed);
    return packed;
  }

  protected wordOf(member: number): number {
    return member * this.#wordCount;
  }

  #search(key: Int32Array, at: number, newMember: number): number {
    if (this.#unindexed > 0) this.#indexFirstMembers();
    return this.search(key, at, this.#wordCount, newMember);
  }

  #indexFirstMembers(): void {
    this.indexRange(0, this.#unindexed, this.#wordCount);
    this.#unindexed = 0;
  }

  #addWords(key: Int32Array, at: number): number {
    const count = this.#wordCount;
    const found = this.#search(key, at, this.size);
    if (found !== NONE) return found;
    const start = this.size * count;
    if (start + count > this.words.length) this.useBytes(withRoom(this.bytes, 4 * (start + count)));
    for (let word = 0; word < count; word++) this.words[start + word] = key[at + word] as number;
    return this.size++;
  }
}

/** Byte strings of any length. Each is stored as a word with its length, and then its bytes, zero-filled to a word. */
export class ValueSet extends WordSet {
  #firstWords: Int32Array;
  #usedWords = 0;

  /** Room that is never used takes no memory, so a guess may be generous. */
  constructor(expectedMembers = 0) {
    super();
    this.#firstWords = new Int32Array(expectedMembers);
    this.useBytes(Buffer.alloc(USUAL_VALUE_SIZE * expectedMembers));
  }

  /** Where in `bytes` a member is. */
  startOf(member: number): number {
    return 4 * (this.#firstWords[member] as number) + 4;
  }

  lengthOf(member: number): number {
    return this.words[this.#firstWords[member] as number] as number;
  }

  /** Returns its number, which is new only if it was absent. */
  add(source: DataView, start: number, end: number): number {
    const at = this.#prepare(end - start);
    copyBytes(source, start, end, this.view, at);
    return this.#addPrepared();
  }

  /** Gives a value a number of its own, which no search finds. For one that is known to be new, or may stand twice. */
  append(source: DataView, start: number, end: number): number {
    const at = this.#prepare(end - start);
    copyBytes(source, start, end, this.view, at);
    return this.#keepPrepared();
  }

  /** Two stretches of `source`, as one value. */
  addJoined(source: DataView, start: number, end: number, secondStart: number, secondEnd: number): number {
    const at = this.#prepare(end - start + secondEnd - secondStart);
    copyBytes(source, start, end, this.view, at);
    copyBytes(source, secondStart, secondEnd, this.view, at + end - start);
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
    const found = this.search(this.words, first, ((this.words[first] as number) + 7) >> 2, this.size);
    return found === NONE ? this.#keepPrepared() : found;
  }

  #keepPrepared(): number {
    const first = this.#usedWords;
    if (this.size === this.#firstWords.length) this.#firstWords = withRoom(this.#firstWords, this.size + 1);
    this.#firstWords[this.size] = first;
    this.#usedWords += ((this.words[first] as number) + 7) >> 2;
    return this.size++;
  }
}
