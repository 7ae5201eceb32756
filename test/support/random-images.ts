/* Random file trees, as nodes and as dumps. */
import fc from 'fast-check';
import { createNode } from '../../src/formats/erofs/tree.js';
import { dice, noise } from './random.js';

const DIGEST = noise('digest', 32).toString('hex');
const bytes = (maxLength, minLength = 0) =>
  fc
    .tuple(fc.nat(), fc.integer({ min: minLength, max: maxLength }))
    .map(([seed, length]) => noise(seed, length).toString('latin1').replaceAll('\0', ' '));
const name = fc.oneof(bytes(6, 1), bytes(255, 1)).filter((text) => !text.includes('/') && !/^\.\.?$/.test(text));
const xattr = fc.record({
  name: fc.constantFrom(
    'user.a',
    'user.a-name-of-over-16-bytes',
    'trusted.overlay.x',
    'security.selinux',
    'lustre.x',
    'other',
  ),
  value: fc.oneof(fc.constantFrom('', '-', 'a=b'), bytes(3000)),
});
const common = fc.record({
  uid: fc.constantFrom(0, 65_535, 65_536),
  gid: fc.constantFrom(0, 5),
  seconds: fc.constantFrom(0n, -5n, 2n ** 40n),
  nanoseconds: fc.constantFrom(0, 7),
  xattrs: fc.uniqueArray(xattr, { selector: (item) => item.name, maxLength: 3 }),
});
const node = (specific) => fc.tuple(common, specific).map(([a, b]) => ({ ...createNode(a), ...a, ...b }));
export const { directory: randomTrees } = fc.letrec((tie) => ({
  any: fc.oneof(
    { maxDepth: 3 },
    node(bytes(5000, 1).map((text) => ({ mode: 0o100644, size: text.length, content: Buffer.from(text, 'latin1') }))),
    node(
      fc.integer({ min: 1, max: 2 ** 20 }).map((size) => ({ mode: 0o100600, size, payload: 'ab/c', digest: DIGEST })),
    ),
    node(bytes(4095, 1).map((payload) => ({ mode: 0o120777, size: payload.length, payload }))),
    node(
      fc.constantFrom({ mode: 0o20600, rdev: 259 }, { mode: 0o60600, rdev: 1 }, { mode: 0o10644 }, { mode: 0o100644 }),
    ),
    tie('directory'),
  ),
  directory: node(
    fc
      .uniqueArray(fc.record({ name, node: tie('any'), hardlink: fc.constant(false) }), {
        selector: (entry) => entry.name,
        maxLength: 30,
        size: 'max',
      })
      .map((entries) => ({ mode: 0o40755, entries })),
  ),
}));

/** Has what the trees above lack: hardlinks, whiteouts, shared pointers, large directories, and lines out of order. */
export function randomDump(seed) {
  const roll = dice(seed);
  const pick = (...choices) => choices[roll(choices.length)];
  const digest = () => noise(`digest ${roll(12)}`, 32).toString('hex');
  const objectPath = (hex) => `${hex.slice(0, 2)}/${hex.slice(2)}`;
  // No ACL is empty: the kernel allows none, and composefs-info overlooks it.
  const xattrs = () =>
    ['security.selinux', 'system.posix_acl_access', 'trusted.overlay.origin', 'trusted.z', 'user.a']
      .filter(() => roll(6) === 0)
      .map((name) => ` ${name}=${pick(name.includes('acl') ? 'v' : '', 'v', 'w', 'long'.repeat(1 + roll(700)))}`)
      .join('');
  const line = (path, { size = 0, mode, rdev = 0, payload = '-', content = '-', verity = '-' }) =>
    `${path} ${size} ${mode} ${pick(1, 1, 2, 70_000)} ${pick(0, 0, 9, 70_000)} ${pick(0, 5)} ${rdev} ` +
    `${pick('0.0', '0.0', '5.0', '5.7')} ${payload} ${content} ${verity}${xattrs()}\n`;
  const external = (hex) => ({
    mode: 100644,
    size: pick(1, 4097, 2 ** 32, 2 ** 44),
    payload: pick(objectPath(hex), objectPath(hex), objectPath(digest()), 'other/path', '-'),
    verity: pick(hex, hex, '-'),
  });
  const text = (...lengths) => 'x'.repeat(pick(...lengths));
  const inline = (content) => ({ mode: 100600, size: content.length, content });
  const symlink = (payload) => ({ mode: 120777, size: payload.length, payload });

  const [directories, files, paths] = [[''], [], new Set()];
  let dump = line('/', { mode: 40755 });
  for (let count = pick(5, 40, 40, 400); count > 0; count--) {
    const name = `${pick('', '', '', '-', '.+', '.', text(100, 240))}${roll(300).toString(16)}`;
    const path = `${pick(directories.at(-1), pick(...directories))}/${name}`;
    if (paths.has(path)) continue;
    paths.add(path);
    const kind = roll(24);
    if (kind === 0) {
      directories.push(path);
      dump += line(path, { mode: 40755 });
    } else if (kind < 3 && files.length > 0) {
      dump += `${path} 0 @100644 1 0 0 0 0.0 ${pick(...files)} - -\n`;
    } else if (kind === 3) {
      dump += line(path, pick({ mode: 20600 }, { mode: 20600, rdev: 259 }, { mode: 60600, rdev: 1 }, { mode: 10644 }));
    } else if (kind < 7) {
      dump += line(path, symlink(pick(text(1, 90, 2049, 4000, 4095), objectPath(digest()))));
    } else {
      files.push(path);
      dump += line(path, kind < 12 ? inline(text(1, 64, 2048, 2049, 4096, 5000)) : external(digest()));
    }
  }
  return dump;
}
