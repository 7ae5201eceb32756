/* The same changes to /etc and the same updates, under `ostree admin deploy` and under ours. */
import { readFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { pull } from '../../src/index.js';
import { needs } from '../support/needs.js';
import { dice } from '../support/random.js';
import { ROOT, run } from '../support/run.js';
import { NEEDS, newMachine } from './disk.js';
import { inShell, ostreeDisk } from './ostree-admin.js';

beforeEach((context) => needs(context, ...NEEDS, 'ostree', 'setfattr'));

/** A line for each name: its path, type, mode and owner, then a link's target, a file's content and any user xattrs. */
const DESCRIBE = `find . -mindepth 1 -printf '%P %y %m %U:%G %l\\n' | sort | while read -r path type rest; do
  echo $path $type $rest $([ $type != f ] || cat $path) $(getfattr -hd $path | tail -n +2); done`;

/** Both systems at their first version, whose /etc the script makes. */
async function sideBySide(first) {
  const [theirs, ours] = [ostreeDisk(), await newMachine()];
  const pair = {
    shipped: `${theirs.tree}/usr/etc`,
    etc: '',
    change(script) {
      inShell(pair.etc, script);
      return ours.boot(`umask 022; cd etc\n${script}`);
    },
    /** Returns the two trees, and our conflicts. */
    async update(script) {
      inShell(pair.shipped, script);
      const commit = theirs.commit();
      await pull(ours.repository, theirs.repository, ['os']);
      const { conflicts } = await ours.deploy();
      const result = { ours: await ours.boot(`cd etc; ${DESCRIBE}`), conflicts };
      try {
        pair.etc = theirs.deploy(commit);
      } catch (error) {
        expect(error.stderr).toMatch(/\/etc merge/);
        return { ...result, theirs: 'refuses' };
      }
      return { ...result, theirs: inShell(pair.etc, DESCRIBE).split('\n').filter(Boolean) };
    },
  };
  await pair.update(first);
  return pair;
}

/**
 * Commands that change the tree at `root`, chosen from what it has. To stay clear of the deliberate differences, a name that
 * starts with d is always a directory and no other is, and a directory's mode and owner follow from its name.
 */
function randomEdits(roll, root, count) {
  const pick = (all) => all[roll(all.length)];
  const find = (...test) =>
    run('find', root, '-mindepth', '1', ...test, '-printf', '%P\n')
      .split('\n')
      .filter(Boolean)
      .sort();
  const [directories, files, names] = [find('-type', 'd'), find('-type', 'f'), find('!', '-type', 'd')];
  const newName = (kind) => `${pick(['.', ...directories])}/${kind}${roll(4)}`;
  const [file, name, directory] = [
    () => pick(files) ?? 'f0',
    () => pick(names) ?? 'f0',
    () => pick(directories) ?? 'd0',
  ];
  const ifFile = (path, command) => `[ ! -L ${path} ] && [ -f ${path} ] && ${command} ${path}`;
  const replace = (path, command) => `rm -f ${path}; ${command} ${path}`;
  const edits = [
    () => replace(newName('f'), `echo text${roll(3)} >`),
    () => replace(newName('f'), `printf %0${99 + roll(3)}d 0 >`),
    () => replace(newName('f'), `ln -s target${roll(2)}`),
    () =>
      ((path) => `mkdir -m ${path.endsWith('3') ? 750 : 755} ${path} && echo in >${path}/f${roll(4)}`)(newName('d')),
    () => ifFile(file(), `echo more >>`),
    () => ifFile(file(), 'touch'),
    () => ifFile(file(), `chmod ${pick([600, 644, 755, 4755])}`),
    () => `chown -h ${roll(2)}:${roll(2)} ${name()}`,
    () => ((path) => `cp -a ${path} copy && mv copy ${path}`)(name()),
    () => `mv ${name()} ${newName('f')}`,
    () => `rm ${name()}`,
    () => `rm -r ${directory()}`,
    () => ((path) => `cp -a ${path} copy && rm -r ${path} && mv copy ${path}`)(directory()),
    () =>
      ((from, to) => (from.endsWith('3') === to.endsWith('3') ? `mv -T ${from} ${to}` : ':'))(
        directory(),
        newName('d'),
      ),
  ];
  // One edit may take away what a later one needs. That then fails alike on both sides.
  const weighted = [...edits, ...edits.slice(0, 4), edits[3]];
  return Array.from({ length: count }, () => `{ ${pick(weighted)()}; } 2>/dev/null || true`).join('\n');
}

const SEEDS = Array.from(
  { length: Number(process.env.ROUNDS ?? 10) },
  (_, index) => `${process.env.SEED ?? 1}.${index}`,
);

test.for(SEEDS)('random changes and updates give the tree that ostree gets (%s)', async (seed) => {
  const roll = dice(`etc ${seed}`);
  const pair = await sideBySide(
    'mkdir -p d0/d1 d1/d0/d2; for path in f0 d0/f0 d0/f1 d0/d1/f2 d1/f3 d1/d0/d2/f0; do echo $path >$path; done',
  );
  for (let round = 0; round < 4; round++) {
    const changes = [];
    for (const _ of [1, 2]) await pair.change(changes[changes.push(randomEdits(roll, pair.etc, 5)) - 1]);
    const update = randomEdits(roll, pair.shipped, 8);
    const { ours, theirs } = await pair.update(update);
    expect(ours, `round ${round}, changes:\n${changes.join('\n')}\nupdate:\n${update}`).toEqual(theirs);
  }
});

const FIRST = 'mkdir d; echo 1 >d/a; echo 1 >f';
const [D, A, F] = ['d d 755 0:0', 'd/a f 644 0:0 1', 'f f 644 0:0 1'];
/** By the case's words in the manual: the change, the update, and what ostree and we get. */
const DIFFERENCES = {
  "You changed only a file's xattrs or ACL": ['setfattr -n user.x -v y f', ':', [D, A, F], [D, A, `${F} user.x="y"`]],
  'You made a FIFO, a socket or a device': ['mkfifo p', ':', [D, A, F], [D, A, F, 'p p 644 0:0']],
  "You changed a directory's mode or owner, and nothing in it": ['chmod 700 d', ':', [D, A, F], ['d d 700 0:0', A, F]],
  'The same, and the image drops the directory': ['chmod 700 d', 'rm -r d', ['d d 700 0:0', A, F], ['d d 700 0:0', F]],
  'The image changes the mode or owner of a directory with a change of yours': [
    'echo 2 >d/a',
    'chmod 700 d',
    [D, 'd/a f 644 0:0 2', F],
    ['d d 700 0:0', 'd/a f 644 0:0 2', F],
  ],
  "You put a file or symlink in a directory's place": ['rm -r d; echo 2 >d', ':', 'refuses', ['d f 644 0:0 2', F]],
  'The image turns your file into a directory': [
    'echo 2 >f',
    'rm f; mkdir f',
    'refuses',
    [D, A, 'f d 755 0:0', 'f.cfstore-saved f 644 0:0 2'],
  ],
  'The image has a file or symlink where you made or changed a directory': [
    'mkdir n; echo 2 >n/b',
    'echo 3 >n',
    [D, A, F, 'n d 755 0:0', 'n/b f 644 0:0 2'],
    [D, A, F, 'n f 644 0:0 3', 'n.cfstore-saved d 755 0:0', 'n.cfstore-saved/b f 644 0:0 2'],
  ],
  'You and the image both make a directory in the place of a file': [
    'rm f; mkdir f; echo 2 >f/b',
    'rm f; mkdir f; echo 3 >f/c',
    [D, A, 'f d 755 0:0', 'f/c f 644 0:0 3'],
    [D, A, 'f d 755 0:0', 'f/b f 644 0:0 2', 'f/c f 644 0:0 3'],
  ],
  'You and the image both add a directory, and yours is empty': [
    'mkdir -m 700 n',
    'mkdir n',
    [D, A, F, 'n d 755 0:0'],
    [D, A, F, 'n d 700 0:0'],
  ],
};

test.for(Object.entries(DIFFERENCES))('a deliberate difference: %s', async ([, [change, update, theirs, ours]]) => {
  const pair = await sideBySide(FIRST);
  await pair.change(change);
  expect(await pair.update(update)).toMatchObject({ theirs, ours });
});

test('those are the differences that the manual lists', () => {
  const table = readFileSync(`${ROOT}docs/changes.md`, 'utf8').split('## Differences')[1];
  expect(Array.from(table.matchAll(/^\| (.*?) +\|/gm), ([, words]) => words).slice(2)).toEqual(
    Object.keys(DIFFERENCES),
  );
});
