import { execFileSync } from 'node:child_process';
import { chmodSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { computeVerityDigest, diff, gc, listFiles, log, pull, readFile, untag } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { objectFile, rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { bothDiffs, bothListings } from '../support/peer-views.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, run, start } from '../support/run.js';
import { newRepository } from '../support/scratch.js';

async function pulledFrom({ path }, ...refs) {
  const repository = await newRepository();
  await pull(repository, path, refs, { depth: -1 });
  return repository;
}

function linkIn(forge, target) {
  return forge.file('', { mode: 0o120777, target });
}

test('ls and cat agree with ostree', async (context) => {
  needs(context, 'ostree', 'setfattr', 'root');
  const peer = ostreeRepository();
  peer.commit('os', variedTree({ privileged: true }));
  const repository = await pulledFrom(peer, 'os');
  for (const [path, recursive] of [
    ['/', true],
    ['/', false],
    ['/one', false],
    ['/bin/su', false],
    ['/link', true],
  ]) {
    const [ours, theirs] = await bothListings(repository, peer.path, 'os', path, recursive);
    expect(ours, path).toEqual(theirs);
  }
  const sizes = [0, 1, 64, 65, 4097, 524_289].map((size) => `/sizes/${size}`);
  for (const path of [...sizes, '/large', '/link', '/names/日本', '/names/a\nb']) {
    const expected = execFileSync('ostree', [`--repo=${peer.path}`, 'cat', 'os', path], { maxBuffer: 2 ** 30 });
    const printed = execFileSync(process.execPath, [MAIN, '--repo', repository.path, 'cat', 'os', path], {
      maxBuffer: 2 ** 30,
    });
    expect(printed.equals(expected), path).toBe(true);
  }
  const { base64, size } = JSON.parse((await cfstore(repository, '--json', 'cat', 'os', 'sizes/524289')).stdout);
  expect([size, base64]).toEqual([524_289, noise(524_289, 524_289).toString('base64')]);

  expect(peer.ostree('ls', '-X', 'os', '/bin/tool')).toMatch(/user\.a.*0x66, 0x69, 0x72, 0x73, 0x74.*user\.z/);
  expect((await cfstore(repository, 'ls', '-lX', 'os', 'bin')).stdout.split('\n')).toEqual([
    'drwxr-xr-x 0:0      - /bin',
    '-rwsr-xr-x 0:0 9.0 kB /bin/su',
    '    security.capability=0x0100000200200000000000000000000000000000',
    '-rwxr-xr-x 0:0 9.0 kB /bin/tool',
    '    user.a="first"',
    '    user.z=0x00ff',
    '',
  ]);
  expect((await cfstore(repository, 'ls', '-l', 'os', 'empty')).stdout).toBe('drwxrwxrwt 7:8 - /empty\n');
});

test('diff and log agree with ostree', async (context) => {
  needs(context, 'ostree');
  const peer = ostreeRepository();
  const same = { 'same/a': 'a', 'dir/kept': 'kept', mode: noise('mode', 500) };
  const [moved, fresh] = [noise('moved', 700), noise('fresh', 1000)];
  const first = writeTree({ ...same, edited: 'old', 'gone/x/y': 'y', 'dir/old': moved, toDir: 'f', 'toFile/z': 'z' });
  const second = writeTree({
    ...same,
    edited: 'newer',
    'new/x/y': fresh,
    'new/z': fresh,
    'dir/new': moved,
    'toDir/f': 'f',
    toFile: 'z',
  });
  symlinkSync('edited', join(first, 'link'));
  symlinkSync('mode', join(second, 'link'));
  for (const path of ['mode', 'dir']) chmodSync(join(second, path), 0o700);
  const ids = [first, second].map((tree, index) => peer.commit('os', tree, '-s', `step ${index}`));
  const repository = await pulledFrom(peer, 'os');

  for (const [from, to] of [ids, ids.toReversed(), ['os', 'os']]) {
    const [ours, theirs] = await bothDiffs(repository, peer.path, from, to);
    expect(ours).toEqual(theirs);
  }
  const { changes, newContent } = await diff(repository, 'os^', 'os');
  expect(newContent).toEqual({ files: 2, bytes: fresh.length + 'newer'.length });
  const modified = [...changes].filter(({ change }) => change === 'modified');
  expect(Object.fromEntries(modified.map(({ path, differences }) => [path, differences.join()]))).toEqual({
    '/dir': 'mode',
    '/edited': 'content',
    '/link': 'target',
    '/mode': 'mode',
    '/toDir': 'type',
    '/toFile': 'type',
  });
  const printed = await cfstore(repository, 'diff', 'os');
  expect(printed.stdout.trimEnd().split('\n').sort()).toEqual(peer.ostree('diff', 'os').split('\n').sort());
  expect(printed.stderr).toBe('5 added, 2 removed, 6 modified; 1.0 kB of new content in 2 files\n');

  const commitsIn = (text) => text.match(/^commit +\w+/gm).map((line) => line.split(/ +/)[1]);
  expect(commitsIn((await cfstore(repository, 'log', 'os')).stdout)).toEqual(commitsIn(peer.ostree('log', 'os')));
  expect(await log(repository, 'os', { maxCount: 1 })).toMatchObject({
    commits: [{ subject: 'step 1' }],
    missingParent: null,
  });
  await gc(repository);
  expect(await log(repository, 'os')).toMatchObject({ commits: [{ commit: ids[1] }], missingParent: ids[0] });
});

test('paths resolve inside the commit, wherever their symlinks point', async () => {
  const forge = new Forge();
  const links = [
    ['absolute', '/etc/passwd'],
    ['climbing', '../../../../etc/passwd'],
    ['etc-link', 'etc'],
    ['host', '/proc/version'],
    ['loop', 'loop'],
  ];
  const etc = forge.tree({ passwd: 'ours' });
  forge.commit(
    'os',
    forge.dirtree(
      links.map(([name, target]) => [name, linkIn(forge, target)]),
      [['etc', etc]],
    ),
  );
  const repository = await pulledFrom(forge, 'os');
  const read = async (path) => String(await buffer(readFile(repository, 'os', path)));
  for (const path of ['absolute', '/climbing', 'etc-link/passwd', '/../etc/./../etc//passwd'])
    expect(await read(path)).toBe('ours');
  for (const [path, message] of [
    ['host', /"\/" has no "proc"/],
    ['loop', /form a loop/],
    ['etc', /is a directory/],
    ['etc/passwd/x', /is not a directory/],
    ['etc/paswd', /Did you mean "passwd"/],
  ])
    await expect(read(path)).rejects.toMatchObject({ code: 'NOT_FOUND', message: expect.stringMatching(message) });
  const list = async (path) => Array.from((await listFiles(repository, 'os', { path })).entries, (entry) => entry.path);
  expect([await list('etc-link'), await list('etc-link/')]).toEqual([['/etc-link'], ['/etc', '/etc/passwd']]);
});

test('cat prints nothing of a damaged file, and a reader holds neither the lock nor a descriptor', async () => {
  const [forge, files] = [new Forge(), { rotten: noise(1, 900), lost: noise(2, 900), large: noise(3, 2 ** 20) }];
  forge.commit('os', files);
  const repository = await pulledFrom(forge, 'os');
  rot(objectFile(repository, computeVerityDigest(files.rotten)));
  rmSync(objectFile(repository, computeVerityDigest(files.lost)));
  for (const name of ['rotten', 'lost'])
    expect(await cfstore(repository, 'cat', 'os', name)).toMatchObject({
      status: 1,
      stdout: '',
      stderr: expect.stringMatching(/fsck --repair/),
    });

  const descriptors = readdirSync('/proc/self/fd').length;
  for await (const _ of readFile(repository, 'os', 'large')) break;
  expect(readdirSync('/proc/self/fd').length).toBeLessThanOrEqual(descriptors);

  const chunks = readFile(repository, 'os', 'large');
  const { value: head } = await chunks.next();
  await untag(repository, 'os');
  expect((await gc(repository, { lockTimeout: 0 })).removedCommits.length).toBe(1);
  expect(Buffer.concat([head, await buffer(chunks)]).equals(files.large)).toBe(true);
});

test('nothing in a commit reaches a terminal as an escape', async (context) => {
  needs(context, 'script');
  const [forge, bad] = [new Forge(), 'x\x1b[2Jy'];
  const file = forge.file(`${bad}\n\tend\n`, { xattrs: [{ name: `user.${bad}`, value: bad }] });
  const parent = forge.commit(null, {});
  forge.commit(
    'os',
    forge.dirtree([
      ['file', file],
      [bad, linkIn(forge, bad)],
    ]),
    { parent, subject: bad, body: bad },
  );
  const repository = await pulledFrom(forge, 'os');
  for (const args of ['ls -lRX os', 'log os', 'log --oneline os', 'diff os', 'cat os file']) {
    const command = `node '${MAIN}' --repo '${repository.path}' ${args}`;
    const { stdout } = await start('script', ['-qec', command, '/dev/null'], { env: { ...process.env, NO_COLOR: '1' } })
      .done;
    expect(stdout, args).toContain('x\\x1b[2Jy');
    expect(stdout, args).not.toContain('\x1b');
  }
  expect(run('node', MAIN, '--repo', repository.path, 'cat', 'os', 'file')).toBe(`${bad}\n\tend`);
});
