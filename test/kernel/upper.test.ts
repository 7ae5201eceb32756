import {
  chmodSync,
  closeSync,
  existsSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { dropChanges, listChanges, mount, unmount } from '../../src/index.js';
import { buildCrashLibrary, runUntilCrash } from '../support/crashing.js';
import { someFiles } from '../support/forge.js';
import { snapshot } from '../support/inspect.js';
import { collect, mountPoint, mountsAt } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { cfstore, run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { releases } from '../support/versions.js';

beforeEach((context) => needs(context, 'root', 'mount', 'getfattr', 'setfacl'));

const [OLD, NEW] = ['old\n'.repeat(100), 'new\n'.repeat(1000)];

async function machine() {
  const [repository, base] = [await newRepository(), scratch()];
  const [upper, target] = [{ upperdir: directoryIn(base, 'upper'), workdir: directoryIn(base, 'work') }, mountPoint()];
  const warnings = [];
  const using = async (revision, work) => {
    await mount(repository, revision, target, { ...upper, onEvent: ({ message }) => warnings.push(message) });
    try {
      return await work((path) => join(target, path));
    } finally {
      unmount(target);
    }
  };
  return { repository, release: releases(repository), upper, target, using, warnings };
}

const SHELLS = [
  ['a new mode', (at) => chmodSync(at('etc/conf'), 0o600), '/etc/conf', 0o600],
  ['a new name', (at) => renameSync(at('etc/conf'), at('moved')), '/moved', 0o644],
  ['a renamed directory', (at) => renameSync(at('etc'), at('moved')), '/moved/conf', 0o644],
  [
    'a new mode in a renamed directory',
    (at) => [renameSync(at('etc'), at('moved')), chmodSync(at('moved/conf'), 0o600)],
    '/moved/conf',
    0o600,
  ],
];
const describeFile = (path) => [readFileSync(path, 'utf8'), statSync(path).mode & 0o777];

test.for(SHELLS)(
  'a file with %s keeps its content through updates that change and drop it',
  async ([, change, path, mode]) => {
    const { release, using } = await machine();
    await release({ etc: { conf: OLD } });
    await using('os', change);
    for (const etc of [{ conf: NEW }, {}]) {
      await release({ etc });
      expect(await using('os', (at) => describeFile(at(path)))).toEqual([OLD, mode]);
    }
  },
);

test.for(SHELLS)(
  'once gc has taken its content, a file with %s follows the image, with a warning',
  async ([, change, path, mode]) => {
    for (const etc of [{ conf: NEW }, {}]) {
      const { repository, release, using, warnings } = await machine();
      await release({ etc: { conf: OLD } });
      await using('os', change);
      await release({ etc });
      await collect(repository, 1, { keep: 0 });
      expect(await using('os', (at) => existsSync(at(path)) && describeFile(at(path)))).toEqual(
        etc.conf ? [NEW, mode] : false,
      );
      expect(warnings).toContainEqual(expect.stringMatching(`^"${path}" ${etc.conf ? 'keeps its mode' : 'is gone'}`));
    }
  },
);

test.for(['is stored', 'has been collected'])(
  'the changes are found against the earlier image, which %s',
  async (fate) => {
    const { repository, release, using, warnings } = await machine();
    const shipped = (text) => ({ touched: text, edited: text, deleted: text, remade: { old: text } });
    await release({ ...shipped(OLD), dropped: { a: OLD, b: OLD }, etc: {} });
    await using('os', (at) => {
      run(
        'sh',
        '-ec',
        'cd "$0"; : >>touched; echo mine >edited; rm -r deleted dropped/a remade; mkdir made remade; : >made/mine; : >etc/.updated',
        at(''),
      );
    });
    await release({ ...shipped(NEW), remade: { old: OLD, new: NEW }, made: { theirs: NEW }, etc: {} });
    if (fate !== 'is stored') await collect(repository, 1, { keep: 0 });
    await using('os', (at) => {
      expect(readdirSync(at(''), { recursive: true }).sort().join(' ')).toBe(
        'edited etc made made/mine made/theirs remade remade/new touched',
      );
      expect(['touched', 'edited'].map((name) => readFileSync(at(name), 'utf8'))).toEqual([NEW, 'mine\n']);
    });
    expect(warnings).toEqual([
      expect.stringMatching(/^"\/deleted" stays deleted/),
      expect.stringMatching(/^"\/edited" stays as it was changed here/),
    ]);
  },
);

test('with no trace of the earlier image, the mount shows what it did, and names what a local directory hides', async () => {
  const { repository, release, upper, using, warnings } = await machine();
  await release({ a: OLD });
  await using('os', (at) => writeTree({ 'made/mine': 'mine' }, at('')));
  await release({ made: { theirs: NEW } });
  await collect(repository, 1, { keep: 0 });
  writeFileSync(join(upper.workdir, 'cfstore.image'), 'damaged');
  expect(await using('os', (at) => readdirSync(at('made')))).toEqual(['mine']);
  expect(warnings).toEqual([expect.stringMatching(/^"\/made\/theirs" stays deleted/)]);
});

test('every kind of file, with its links, times and xattrs, is as it was after an update', async () => {
  const { release, using, upper } = await machine();
  await release({ a: OLD });
  run('sh', '-ec', 'chmod 710 "$0"; setfacl -d -m u:7:rwx "$1"', upper.upperdir, upper.workdir);
  const describe = (at) => [
    ...snapshot(at('')).filter((line) => !line.startsWith('"/a"')),
    run('sh', '-c', 'cd "$0"; stat -c "%n %h %Y %t:%T" d d/*', at('')),
  ];
  const before = await using('os', (at) => {
    const script = `cd "$0"; mkdir d; cd d; echo x >one; ln one two; mkfifo fifo; mknod null c 1 3; ln -s nowhere link; cp one "$(printf 'sp ace')"
      chown -h 5:6 one link; chmod 4711 one; setfattr -n user.a -v b one .; setfattr -n trusted.overlay.opaque -v y .; setfacl -m u:9:r fifo; touch -h -d @5 * .`;
    run('sh', '-ec', script, at(''));
    return describe(at);
  });
  await release({ a: NEW });
  expect(await using('os', describe)).toEqual(before);
  expect(readdirSync(upper.workdir).sort()).toEqual(['cfstore.image', 'work']);
});

test('a kill at each step of the carrying loses nothing', { timeout: 600_000 }, async (context) => {
  needs(context, 'cc');
  const [library, { repository, release, using, upper, target }] = [buildCrashLibrary(), await machine()];
  const versions = [
    await release({ edited: OLD, deleted: OLD, own: OLD }),
    await release({ edited: OLD, deleted: OLD, own: NEW }),
  ];
  await using(versions[0].commit, (at) => [
    writeTree({ edited: 'mine', 'made/mine': 'mine' }, at('')),
    rmSync(at('deleted')),
  ]);
  const expected = await using('os', (at) => snapshot(at('')));
  let step = 0;
  for (let finished = false; !finished; ) {
    await using(versions[0].commit, () => {});
    const args = ['mount', 'os', target, '--upperdir', upper.upperdir, '--workdir', upper.workdir];
    finished = await runUntilCrash(library, repository, args, { CRASH_AT: ++step });
    if (mountsAt(target).length > 0) unmount(target);
    expect(await using('os', (at) => snapshot(at(''))), `step ${step}`).toEqual(expected);
  }
  expect(step).toBeGreaterThan(8);
});

test('`changes` lists what differs in a writable mount, and drops it, so that it follows the image again', async () => {
  const { repository, release, using, target } = await machine();
  const shipped = (text) => ({ touched: text, edited: text, tree: { sub: { file: text } }, dir: { kept: text } });
  await release(shipped(OLD));
  await using('os', async (at) => {
    const pristine = snapshot(target);
    run(
      'sh',
      '-ec',
      'cd "$0"; touch touched; echo mine >edited; rm -r tree; mkdir made; ln -s no "made/a\nb"; chmod 700 dir; : >dir/mine',
      target,
    );
    const lines = ['M    /dir', 'A    /dir/mine', 'M    /edited', 'A    /made', 'A    /made/a\\x0ab', 'D    /tree'];
    expect((await cfstore(repository, 'changes', target)).stdout).toBe(
      lines.map((line) => `${line.replace('/', `${target}/`)}\n`).join(''),
    );
    await expect(dropChanges(repository, at('tree/sub'))).rejects.toThrow(`Drop the change to "${at('tree')}"`);
    await expect(dropChanges(repository, at('touched'))).rejects.toThrow(/as the image has it/);
    await expect(dropChanges(repository, scratch())).rejects.toThrow(/nor in a writable mount/);
    expect((await cfstore(repository, 'changes', '--drop')).status).toBe(2);
    expect((await cfstore(repository, 'changes', '--drop', at('edited'))).stdout).toBe('dropped 1 change\n');
    expect((await dropChanges(repository, target)).changes).toHaveLength(5);
    expect([snapshot(target), (await listChanges(repository, target)).changes]).toEqual([pristine, []]);
  });
  await release(shipped(NEW));
  await using('os', (at) => {
    for (const path of ['edited', 'tree/sub/file']) expect(readFileSync(at(path), 'utf8')).toBe(NEW);
  });
});

test('files that were copied from one image are not taken for those with their inode numbers in the next', async () => {
  const { release, using } = await machine();
  const edited = someFiles('m', 200);
  await release(edited);
  await using('os', (at) => {
    for (const name of Object.keys(edited)) writeFileSync(at(name), name);
  });
  const added = { ...someFiles('a', 150), b: 'short', c: { d: 'e' }, ...someFiles('z', 150) };
  await release({ ...added, ...edited });
  await using('os', (at) => {
    const names = readdirSync(at('')).filter((name) => name !== 'c');
    for (const name of names)
      expect(readFileSync(at(name)), name).toEqual(Buffer.from(name in edited ? name : added[name]));
    const identities = names.map((name) => statSync(at(name))).map(({ dev, ino }) => `${dev}:${ino}`);
    expect(new Set(identities).size).toBe(501);
  });
});

test('an upper directory serves one mount at a time', async () => {
  const { repository, release, upper, target } = await machine();
  await release({ a: OLD });
  await mount(repository, 'os', target, upper);
  await expect(mount(repository, 'os', mountPoint(), upper)).rejects.toThrow(`in use by the mount at ${target}`);

  const open = openSync(join(target, 'a'), 'a');
  unmount(target, { lazy: true });
  const before = snapshot(upper.upperdir);
  await expect(mount(repository, 'os', target, upper)).rejects.toThrow(/in use by a mount that was lazily unmounted/);
  expect(snapshot(upper.upperdir)).toEqual(before);
  closeSync(open);
  await mount(repository, 'os', target, upper);
  expect(mountsAt(target).length).toBe(1);
});

test('a writable mount is not switched for one that would not have its changes', async () => {
  const { repository, release, upper, target } = await machine();
  await release({ a: OLD });
  await mount(repository, 'os', target, upper);
  writeFileSync(join(target, 'mine'), 'mine');
  for (const options of [{ upperdir: scratch(), workdir: scratch() }, { fuse: true }])
    await expect(mount(repository, 'os', target, { ...options, replace: true })).rejects.toThrow(/is writable/);
  expect(readFileSync(join(target, 'mine'), 'utf8')).toBe('mine');
});
