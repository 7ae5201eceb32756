/* The finished files in a staging folder, by digest. A cold pull has one for each file of its commit. */
import { IdSet } from '../../formats/byte-sets.js';
import { viewOf } from '../../formats/bytes.js';
import { copyBytes, IntList, NONE, withRoom } from '../../formats/columns.js';
import type { Algorithm, VerityDigest } from '../../formats/ids.js';
import { DIGEST_SIZE } from '../../formats/ids.js';

/** With its NUL. */
const NAME_SIZE = 24;

/** A member that is neither has been moved, and may be staged again. */
const [STAGED, KEPT] = [1, 2];

export class StagedObjects {
  readonly digests: IdSet;
  #names = Buffer.alloc(0);
  #states = new Uint8Array(0);
  #kept = new IntList();

  constructor(algorithm: Algorithm) {
    this.digests = new IdSet(DIGEST_SIZE[algorithm]);
  }

  static isValidName(name: string): boolean {
    return name.length < NAME_SIZE && /^[\w-]+$/.test(name);
  }

  /** The first copy stays, since a sync may already have vouched for it. */
  add(digest: VerityDigest, name: string): void {
    const member = this.digests.addHex(digest);
    this.#states = withRoom(this.#states, member + 1);
    if (this.#states[member] !== 0) return;
    this.#states[member] = STAGED;
    this.#names = withRoom(this.#names, (member + 1) * NAME_SIZE);
    this.#names.write(`${name}\0`, member * NAME_SIZE, NAME_SIZE, 'latin1');
  }

  /** Null for NONE, and for one that has been moved. */
  nameOf(member: number): string | null {
    if (member === NONE || this.#states[member] === 0) return null;
    const start = member * NAME_SIZE;
    return this.#names.toString('latin1', start, this.#names.indexOf(0, start));
  }

  /** Marks a member as one to move. NONE is passed over. */
  keep(member: number): void {
    if (member === NONE || this.#states[member] !== STAGED) return;
    this.#states[member] = KEPT;
    this.#kept.push(member);
  }

  /** The members that were kept since the last call. */
  takeKept(): Int32Array {
    const kept = this.#kept.toArray();
    this.#kept = new IntList();
    return kept;
  }

  /** Back to back, each in the same number of bytes. */
  packNames(members: Int32Array): Buffer {
    const packed = Buffer.alloc(members.length * NAME_SIZE);
    const [from, to] = [viewOf(this.#names), viewOf(packed)];
    members.forEach((member, index) => {
      copyBytes(from, member * NAME_SIZE, (member + 1) * NAME_SIZE, to, index * NAME_SIZE);
    });
    return packed;
  }

  markMoved(members: Int32Array): void {
    for (const member of members) this.#states[member] = 0;
  }
}
