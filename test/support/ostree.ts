/* Real `ostree`, and real trees for it to commit. */
import { chmodSync, lchownSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { noise } from './random.js';
import { run } from './run.js';
import { directoryIn, scratch } from './scratch.js';

export function ostreeRepository(mode = 'archive') {
  const path = join(scratch(), 'ostree');
  const ostree = (...args) => run('ostree', `--repo=${path}`, ...args);
  ostree('init', `--mode=${mode}`);
  ostree('config', 'set', 'core.fsync', 'false');
  return { path, ostree, commit: (ref, tree, ...options) => ostree('commit', '-b', ref, ...options, tree) };
}

/** Writes `{ 'a/b': content }` under a new directory. */
export function writeTree(files, root = directoryIn(scratch(), 'tree')) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content);
  }
  return root;
}

/** A tree with every size boundary and awkward name. `privileged` adds owners, setuid and xattrs. */
export function variedTree({ privileged }) {
  const sizes = [0, 1, 64, 65, 128, 129, 4095, 4096, 4097, 524_289];
  const root = writeTree({
    ...Object.fromEntries(sizes.map((size) => [`sizes/${size}`, noise(size, size)])),
    ...Object.fromEntries(
      ['-x', '!x', 'a b', 'a\nb', '日本', '～', '😀', 'a,b:c'].map((name) => [`names/${name}`, name.repeat(40)]),
    ),
    ...Object.fromEntries(Array.from({ length: 300 }, (_, index) => [`many/a-rather-long-name-${index}`, `${index}`])),
    ...Object.fromEntries(
      ['one', 'two'].flatMap((twin) => ['x', 'sub/y'].map((name) => [`${twin}/${name}`, noise(name, 500)])),
    ),
    'bin/tool': noise('tool', 9000),
    'bin/su': noise('su', 9000),
    '00/named-like-a-stub': 'here',
    large: Buffer.concat([noise('large', 2 ** 20), Buffer.alloc(9 * 2 ** 20, 'pattern')]),
  });
  mkdirSync(join(root, 'empty'));
  symlinkSync('bin/tool', join(root, 'link'));
  symlinkSync('x'.repeat(4095), join(root, 'longest-link'));
  chmodSync(join(root, 'bin/tool'), 0o755);
  if (privileged) {
    lchownSync(join(root, 'one/x'), 1000, 70_000);
    lchownSync(join(root, 'link'), 5, 6);
    lchownSync(join(root, 'empty'), 7, 8);
    chmodSync(join(root, 'bin/su'), 0o4755);
    chmodSync(join(root, 'empty'), 0o1777);
    run('setfattr', '-n', 'user.z', '-v', '0x00ff', join(root, 'bin/tool'), join(root, 'names'), root);
    run('setfattr', '-n', 'user.a', '-v', 'first', join(root, 'bin/tool'));
    run(
      'setfattr',
      '-n',
      'security.capability',
      '-v',
      '0x0100000200200000000000000000000000000000',
      join(root, 'bin/su'),
    );
  }
  return root;
}
