/* Seeded trees that change as systems do, and their commits in a forged archive repository. */
import { byName, encodeUtf8 } from '../../src/formats/bytes.js';
import { encode } from '../../src/formats/gvariant/codecs.js';
import { attributesCodec, dirtreeCodec } from '../../src/formats/ostree/directory.js';
import { dice, noise } from './random.js';

const XATTRS = [
  [],
  [],
  [{ name: 'security.selinux', value: 'system_u:object_r:usr_t:s0\0' }],
  [
    { name: 'security.selinux', value: 'system_u:object_r:bin_t:s0\0' },
    { name: 'user.note', value: 'x'.repeat(300) },
  ],
];
/** Around the limits for inline content, with either algorithm. */
const SIZES = [0, 1, 64, 65, 128, 129, 700, 5000];
/** Some sort before `.` or `..`, some are names that an image's root is given, and one is not ASCII. */
const PREFIXES = ['', '', '', '-', '.+', '.', 'é', 'n'.repeat(200)];
const ROOT_NAMES = ['00', 'ff', 'usr', 'etc'];

/** A directory has `entries`, by name. Anything else is a file or a symlink. */
export class RandomTree {
  constructor(seed) {
    this.roll = dice(seed);
    this.root = this.#directory(3);
    this.root.entries.set(this.#pick(ROOT_NAMES), this.#node(1));
  }

  /** Makes a few changes of random kinds. */
  edit() {
    for (let count = 1 + this.roll(6); count > 0; count--) {
      const [from, to] = [this.#pick(this.#directories()), this.#pick(this.#directories())];
      const name = this.#pick([...from.entries.keys()]);
      const node = from.entries.get(name);
      const edits = {
        add: () => to.entries.set(this.#name(), this.#node(1)),
        remove: () => from.entries.delete(name),
        replace: () => from.entries.set(name, this.#node(1)),
        move: () => from.entries.delete(name) && to.entries.set(this.#name(), structuredClone(node)),
        share: () => to.entries.set(this.#name(), structuredClone(node)),
        changeOwner: () => Object.assign(node, this.#owner()),
      };
      (node ? this.#pick(Object.values(edits)) : edits.add)();
    }
  }

  /** Returns the commit's id. */
  commitTo(forge, ref, fields = {}) {
    const write = ({ entries, uid, gid, mode, xattrs }) => {
      const sorted = [...entries].map(([name, node]) => ({ name: encodeUtf8(name), node })).sort(byName);
      const listing = { files: [], directories: [] };
      for (const { name, node } of sorted) {
        const { seed, size, ...header } = node;
        if (node.entries) listing.directories.push({ name, ...write(node) });
        else listing.files.push({ name, file: forge.file(noise(seed, size), header) });
      }
      return {
        tree: forge.object('dirtree', encode(dirtreeCodec, listing)),
        meta: forge.object('dirmeta', encode(attributesCodec, { uid, gid, mode, xattrs })),
      };
    };
    const { tree, meta } = write(this.root);
    return forge.commit(ref, tree, { rootMeta: meta, ...fields });
  }

  #pick(choices) {
    return choices[this.roll(choices.length || 1)];
  }

  #name() {
    return `${this.#pick(PREFIXES)}${this.roll(60)}`;
  }

  #owner() {
    return { uid: this.#pick([0, 0, 1000, 70_000]), gid: this.#pick([0, 5]), xattrs: this.#pick(XATTRS) };
  }

  #directory(depth) {
    const entries = Array.from({ length: this.roll(10) ? this.roll(8) : 40 }, () => [
      this.#name(),
      this.#node(depth - 1),
    ]);
    return { ...this.#owner(), mode: this.#pick([0o40755, 0o41777]), entries: new Map(entries) };
  }

  /** Few seeds, so that the same content comes up under other names and owners. */
  #node(depth) {
    const kind = this.roll(8);
    if (kind < 2 && depth > 0) return this.#directory(depth);
    if (kind === 2)
      return { ...this.#owner(), mode: 0o120777, target: encodeUtf8(`../${this.#name()}`), seed: 0, size: 0 };
    return { ...this.#owner(), mode: this.#pick([0o100644, 0o104755]), seed: this.roll(12), size: this.#pick(SIZES) };
  }

  #directories(directory = this.root) {
    return [
      directory,
      ...[...directory.entries.values()].flatMap((node) => (node.entries ? this.#directories(node) : [])),
    ];
  }
}
