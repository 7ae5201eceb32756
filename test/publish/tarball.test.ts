import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  closeSync,
  linkSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { Worker } from 'node:worker_threads';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { ifPresent } from '../../src/errors.js';
import { CfstoreError, commitDirectory, commitTarball, fsck, listRefs, publish } from '../../src/index.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { PEERS } from '../support/peers.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, ROOT, run, startCfstore, until } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, setEnv } from '../support/serve.js';
import { END, tarball, tarDirectory, tarEntry } from './tar-writer.js';

/** Older versions leave a tarball's xattrs unsorted. */
const OSTREE = join(PEERS, 'ostree');
const COMPRESSORS = ['gzip', 'xz', 'zstd', 'bzip2', 'lzip', 'lzop'];
/** These formats have no checksum, and hold one stream. */
const OLD_COMPRESSORS = ['lzma', 'compress'];
const OPTIONS = { ref: 'os', timestamp: 1, parent: null };

const compress = (program, input, ...flags) => execFileSync(program, flags, { input, maxBuffer: 2 ** 30 });
const commit = (repository, bytes, options) =>
  commitTarball(repository, Readable.from(bytes), { ...OPTIONS, ...options });

function ostreeId(peer, input, ...flags) {
  const path = join(peer.path, 'tmp/input.tar');
  writeFileSync(path, input);
  const fixed = ['-b', 'os', '--timestamp=@1', '--parent=none', '--tar-autocreate-parents', `--tree=tar=${path}`];
  return run('env', 'LC_ALL=C.UTF-8', OSTREE, `--repo=${peer.path}`, 'commit', ...fixed, ...flags);
}

test.for([
  ['--format=gnu'],
  ['--format=gnu', '--sparse'],
  ['--format=pax', '--xattrs', '--xattrs-include=*'],
  ...['0.0', '0.1', '1.0'].map((version) => ['--format=pax', '--sparse', `--sparse-version=${version}`]),
])("what tar writes with %s %s %s has ostree's id, and that of the directory", async (flags, context) => {
  needs(context, 'root', 'ostree', OSTREE, 'setfattr');
  const [repository, tree, path] = [await newRepository(), variedTree({ privileged: true }), join(scratch(), 'a.tar')];
  writeTree({ [`${'long/'.repeat(60)}name`]: 'deep', sparse: '', hole: '' }, tree);
  linkSync(join(tree, 'bin/tool'), join(tree, 'hardlink'));
  const sparse = openSync(join(tree, 'sparse'), 'w');
  for (let island = 1; island < 40; island++) writeSync(sparse, 'island', island * 50_000);
  closeSync(sparse);
  for (const name of ['sparse', 'hole']) truncateSync(join(tree, name), 3_000_000);
  run('tar', ...flags, '-cf', path, '-C', tree, '.');

  const { commit: id } = await commitTarball(repository, path, OPTIONS);
  expect(id).toBe(ostreeId(ostreeRepository(), readFileSync(path)));
  expect(id).toBe((await commitDirectory(repository, tree, { ...OPTIONS, xattrs: flags.includes('--xattrs') })).commit);
  expect((await fsck(repository)).problems).toEqual([]);
});

test.for(COMPRESSORS)('%s is undone, from a file or a pipe, in one stream or several', async (program, context) => {
  needs(context, program);
  const [repository, path] = [await newRepository(), join(scratch(), 'image')];
  const plain = tarball(tarEntry('a', { data: noise('a', 1_500_000) }), tarEntry('b', { data: Buffer.alloc(5e6, 1) }));
  const { commit: id } = await commit(repository, plain);
  const packed = Buffer.concat([plain.subarray(0, 700), plain.subarray(700)].map((half) => compress(program, half)));
  writeFileSync(path, packed);
  const flags = ['--ref=os', '--timestamp=@1', '--parent=none'];
  expect((await cfstore(repository, 'commit', path, ...flags)).stdout).toBe(`${id}\n`);
  expect((await startCfstore(repository, ['commit', '-', ...flags], { input: packed }).done).stdout).toBe(`${id}\n`);
  const trickle = [...packed.subarray(0, 20)].map((byte) => Buffer.of(byte));
  expect((await commit(repository, [...trickle, Buffer.alloc(0), packed.subarray(20)])).commit).toBe(id);
});

const file = (name, data = name, options = {}) => tarEntry(name, { data, ...options });
const hardlink = (name, link, options) => tarEntry(name, { type: '1', link, ...options });
const symlink = (name, link, options) => tarEntry(name, { type: '2', mode: 0o777, link, ...options });
const twice = { 'LIBARCHIVE.xattr.user.b': 'MQ', 'SCHILY.xattr.user.b': '1' };

test.for([
  ['no entries', []],
  ['no entry for the root', [file('a', 'a', { uid: 7 })]],
  ['missing parents', [tarDirectory('.'), tarDirectory('a'), file('a/b/c', 'c', { uid: 7, gid: 8 })]],
  ['a directory after its files', [file('a/b'), tarDirectory('a', { uid: 3 })]],
  ['absolute and untidy names', [tarDirectory('/'), tarDirectory('//a/'), file('./a//b'), file('/a/./c')]],
  ['a name given twice', [file('a', noise(1, 900_000)), file('a', 'second'), tarDirectory('d'), tarDirectory('d/')]],
  ['a hardlink before its file', [hardlink('b', 'd/a'), tarDirectory('d'), file('d/a')]],
  ['a hardlink with content', [file('a'), hardlink('b', 'a', { data: 'new', pax: { c: 'd' } }), hardlink('c', 'a')]],
  ['a hardlink to a symlink', [symlink('a', '/etc'), hardlink('b', 'a')]],
  ['large owners', [file('a', 'a', { pax: { uid: '4294967294', gid: '3000000' } })]],
  ['a name with a combining accent', [file('x', 'x', { pax: { path: 'e\u0301' } }), file('o\u0301')]],
  ['unsorted xattrs', [file('a', 'a', { pax: { 'SCHILY.xattr.user.z': 'z', 'SCHILY.xattr.user.a': '\0' } })]],
  ['an SELinux label', [file('a', 'a', { pax: { 'RHT.security.selinux': 'system_u:object_r:bin_t:s0' } })]],
])("a tarball with %s has ostree's id", async ([, entries], context) => {
  needs(context, 'ostree', OSTREE);
  const [repository, peer, bytes] = [await newRepository(), ostreeRepository(), tarball(...entries)];
  expect((await commit(repository, bytes)).commit).toBe(ostreeId(peer, bytes));
  expect((await commit(repository, bytes, { ownerUid: 5, ownerGid: 6, xattrs: false })).commit).toBe(
    ostreeId(peer, bytes, '--owner-uid=5', '--owner-gid=6', '--no-xattrs'),
  );
  expect((await fsck(repository)).problems).toEqual([]);
});

test("bsdtar's xattrs are kept once each", async (context) => {
  needs(context, 'ostree', OSTREE);
  const having = (pax) => tarball(tarDirectory('d', { pax }), file('a', 'a', { pax }));
  const { commit: id } = await commit(await newRepository(), having(twice));
  expect(id).toBe(ostreeId(ostreeRepository(), having({ 'SCHILY.xattr.user.b': '1' })));
});

test.for([
  ['--selinux --xattrs --xattrs-include=*'],
  ['--acls --xattrs --xattrs-include=*'],
  ['--mode=go-w --xattrs --xattrs-include=*'],
])("what tar writes with %s is the directory, and passes fsck on a device's disk", async ([flags], context) => {
  needs(context, 'root', 'ostree', OSTREE, 'setfattr', 'setfacl');
  const [repository, site, device] = [await newRepository(), scratch(), ostreeRepository('bare')];
  const [tree, path] = [writeTree({ 'd/tool': 'tool', shared: 'shared' }), join(scratch(), 'a.tar')];
  symlinkSync('d/tool', join(tree, 'link'));
  run('chmod', '-R', 'go-w', tree);
  run('setfacl', '-m', 'u:5:rwx,g::r', join(tree, 'shared'));
  run('setfattr', '-n', 'user.empty', join(tree, 'd/tool'));
  for (const name of ['d', 'd/tool'])
    run('setfattr', '-n', 'security.selinux', '-v', '"system_u:object_r:usr_t:s0\\000"', join(tree, name));
  run('tar', ...flags.split(' '), '-cf', path, '-C', tree, '.');

  const { commit: id } = await commitTarball(repository, path, OPTIONS);
  await publish(repository, site, ['os']);
  run(OSTREE, `--repo=${device.path}`, 'pull-local', '--disable-fsync', site, 'os');
  run(OSTREE, `--repo=${device.path}`, 'fsck');
  expect(id).toBe((await commitDirectory(repository, tree, OPTIONS)).commit);
});

test.for([...COMPRESSORS, ...OLD_COMPRESSORS])('what tar -I %s writes is taken', async (program, context) => {
  needs(context, program);
  const [repository, tree, path] = [await newRepository(), writeTree({ a: 'a'.repeat(300_000) }), join(scratch(), 'a')];
  run('tar', '-I', program, '-cf', path, '-C', tree, '.');
  const { commit: id } = await commitDirectory(repository, tree, { ...OPTIONS, xattrs: false });
  expect((await commitTarball(repository, path, OPTIONS)).commit).toBe(id);
  const whole = readFileSync(path);
  await expect(commit(repository, whole.subarray(0, whole.length / 2))).rejects.toMatchObject({ code: 'MALFORMED' });
});

test('without lzop, its tarball is refused with the remedy', async () => {
  setEnv({ PATH: scratch() });
  const start = Buffer.from('894c5a4f000d0a1a0a10', 'hex');
  await expect(commit(await newRepository(), start)).rejects.toThrow(/compressed with lzop.*Install lzop/);
});

test.for([
  ['a file over a hardlink', [file('a', '1'), hardlink('b', 'a'), file('b', '2')], '/b'],
  ['a file over what a hardlink names', [file('a', '1'), hardlink('b', './a'), file('a', '2')], '/a'],
  ['a hardlink over a hardlink', [file('a'), file('c'), hardlink('b', 'a'), hardlink('b', 'c')], '/b'],
  ['a symlink over a file', [file('a'), symlink('a', 'b')], '/a'],
  ['a file that is named twice', [file('a'), hardlink('a', 'a')], null],
])('%s gives what tar unpacks, and a warning for an entry that is lost', async ([, entries, lost]) => {
  const [repository, tree, bytes] = [await newRepository(), scratch(), tarball(tarDirectory('.'), ...entries)];
  execFileSync('tar', ['-xpC', tree], { input: bytes });
  const same = { ownerUid: 0, ownerGid: 0, xattrs: false };
  const { options, warnings } = listening(same);
  expect(await commit(repository, bytes, options)).toEqual(
    await commitDirectory(repository, tree, { ...OPTIONS, ...same }),
  );
  expect(warnings).toEqual(lost ? [`"${lost}" is in the tarball again, so its earlier entry is left out`] : []);
});

test('a header that libarchive only warns of is taken, with one warning for its kind', async () => {
  const [repository, { options, warnings }] = [await newRepository(), listening()];
  const pax = { uname: Buffer.from('j\xf6rg', 'latin1') };
  expect(await commit(repository, tarball(file('a', 'a', { pax }), file('b', 'b', { pax })), options)).toEqual(
    await commit(repository, tarball(file('a'), file('b'))),
  );
  expect(warnings).toEqual([expect.stringMatching(/^"a" is taken, though .*Uname/)]);
  await expect(commit(repository, tarball(named(pax.uname)))).rejects.toThrow(/its name is not UTF-8/);
});

test("random tarballs have ostree's id, or are refused by both", async (context) => {
  needs(context, 'ostree', OSTREE);
  const [repository, peer] = [await newRepository(), ostreeRepository()];
  const folder = fc.array(fc.constantFrom('d', 'e', '.'), { maxLength: 3 });
  const path = (...names) => fc.tuple(folder, fc.constantFrom(...names)).map((parts) => parts.flat().join('/'));
  const owner = { uid: fc.nat(2), gid: fc.nat(2), mode: fc.nat(0o7777) };
  const entry = fc.oneof(
    fc.tuple(path('a', 'b', 'é'), fc.record({ ...owner, data: fc.uint8Array({ maxLength: 200, size: 'max' }) })),
    fc.tuple(path('d', 'e'), fc.record({ ...owner, type: fc.constant('5') })),
    fc.tuple(
      path('a', 'l'),
      fc.record({ ...owner, mode: fc.constant(0o777), type: fc.constant('2'), link: path('..') }),
    ),
    // Of two hardlinks with one name, libostree keeps whichever its hash table gives last.
    ...['a', 'd/b'].map((link) => fc.tuple(path(`to-${link.length}`), fc.constant({ type: '1', link }))),
  );
  const agree = async (entries) => {
    // libostree joins hardlinks at the end, and tar as they come, so the two agree only if they come last.
    const ordered = entries.toSorted(([, a], [, b]) => Number(a.type === '1') - Number(b.type === '1'));
    const bytes = tarball(file('a'), ...ordered.map(([name, options]) => tarEntry(name, options)));
    const theirs = await (async () => ostreeId(peer, bytes))().catch(() => 'MALFORMED');
    const ours = await commit(repository, bytes).catch((error) => ({ commit: error.code }));
    expect(ours.commit).toBe(theirs);
  };
  await fc.assert(fc.asyncProperty(fc.array(entry), agree), { numRuns: Number(process.env.ROUNDS ?? 40) });
});

test('a directory that loses its attributes to a missing parent is warned of', async () => {
  const { options, warnings } = listening();
  await commit(await newRepository(), tarball(tarDirectory('tmp', { mode: 0o1777 }), file('tmp/a/b')), options);
  expect(warnings).toEqual([expect.stringMatching(/"tmp\/a\/b" comes before .* "\/tmp" takes .* 755/)]);
});

test('devices and FIFOs are refused, or left out of a tarball and of a directory alike', async () => {
  const [repository, tree] = [await newRepository(), writeTree({ a: 'a' })];
  const bytes = tarball(file('a'), tarEntry('null', { type: '3' }), tarEntry('p', { type: '6' }), hardlink('q', 'p'));
  await expect(commit(repository, bytes)).rejects.toThrow(/"null": it is a device.*`skipSpecial`/);
  const { options, notices } = listening({ skipSpecial: true });
  expect(await commit(repository, bytes, options)).toEqual(await commit(repository, tarball(file('a'))));
  const without = await commitDirectory(repository, tree, OPTIONS);
  run('mkfifo', join(tree, 'pipe'));
  expect(await commitDirectory(repository, tree, { ...OPTIONS, ...options })).toEqual(without);
  expect(notices).toEqual(['left out 2 devices, FIFOs or sockets', 'left out 1 device, FIFO or socket']);
});

test('the rest of a file from another volume is not taken for a device, and left out', async () => {
  const bytes = tarball(tarEntry('big', { type: 'M', data: 'rest' }));
  await expect(commit(await newRepository(), bytes, { skipSpecial: true })).rejects.toThrow(/"big".*another volume/);
});

const named = (path, options) => tarEntry('x', { pax: { path }, ...options });
const sparseFile = (size) =>
  tarEntry('huge', { pax: { 'GNU.sparse.size': size, 'GNU.sparse.numblocks': '1', 'GNU.sparse.map': `${size},0` } });

test.for([
  ['a name above the root', tarball(file('a/../../x')), 'MALFORMED', /"a\/..\/..\/x" has a ".."/],
  ['a hardlink above the root', tarball(hardlink('a', '../etc/passwd')), 'MALFORMED', /has a ".."/],
  ['a hardlink to a file of the host', tarball(hardlink('a', '/etc/passwd')), 'MALFORMED', /no file of the tarball/],
  ['a hardlink to a directory', tarball(tarDirectory('d'), hardlink('a', 'd')), 'MALFORMED', /"\/a" names "\/d"/],
  ['a file under a symlink', tarball(tarEntry('l', { type: '2', link: '/' }), file('l/x')), 'MALFORMED', /under "\/l"/],
  ['a file over a directory', tarball(tarDirectory('a'), file('a')), 'MALFORMED', /place of a directory/],
  ['a directory over a file', tarball(file('a'), tarDirectory('a')), 'MALFORMED', /place of a file/],
  ['a file as the root', tarball(file('.')), 'MALFORMED', /place of a directory/],
  ['a name that is not UTF-8', tarball(tarEntry(Buffer.of(0xff, 0x1b))), 'UNSUPPORTED', /\\x1b": its name is not/],
  ['a target that is not UTF-8', tarball(tarEntry('l', { type: '2', link: Buffer.of(0xff) })), 'UNSUPPORTED', /target/],
  ['an owner of 33 bits', tarball(file('a', 'a', { pax: { uid: '4294967296' } })), 'MALFORMED', /32 bits/],
  ['a long name', tarball(named('n'.repeat(256))), 'MALFORMED', /longer than 255/],
  ['a deep tree', tarball(named(`${'d/'.repeat(2049)}f`)), 'LIMIT', /deeper than the limit of 2,048/],
  ['large xattrs', tarball(file('a', 'a', { pax: { 'SCHILY.xattr.user.a': 'x'.repeat(40_000) } })), 'LIMIT', /xattrs/],
  ['a hole of a petabyte', tarball(sparseFile(String(2 ** 50))), 'NO_SPACE', /"huge": it needs/],
  ['no end', file('a'), 'MALFORMED', /cut short/],
  ['half a file', file('a', noise('a', 3e6)).subarray(0, 2e6), 'MALFORMED', /Truncated/],
  ['entries after its end', Buffer.concat([tarball(file('a')), tarball(file('b'))]), 'MALFORMED', /at byte 1024/],
  ['a wiped header', tarball(file('a'), END.subarray(512), file('b')), 'MALFORMED', /more after|does not decode/],
  ['no bytes', Buffer.alloc(0), 'MALFORMED', /it is empty/],
  ['something else in it', noise('zip', 5000), 'MALFORMED', /not a tarball.*gzip, bzip2, .* or compress/],
])('a tarball with %s is refused, and leaves nothing', async ([, bytes, code, message]) => {
  const repository = await newRepository();
  await expect(commit(repository, [bytes])).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  expect(await listRefs(repository)).toEqual([]);
  expect(run('find', repository.path, '-type', 'f', '-path', '*/objects/*', '-o', '-path', '*/staging/*/*')).toBe('');
});

test('the deepest tree that the limit allows is taken', async () => {
  const repository = await newRepository();
  await commit(repository, tarball(named(`${'d/'.repeat(2048)}f`, { data: 'deep' })));
  expect((await cfstore(repository, 'cat', 'os', `${'/d'.repeat(2048)}/f`)).stdout).toBe('deep');
});

test('endless input meets a limit', async (context) => {
  needs(context, 'xz');
  const repository = await newRepository();
  function* endless(start, piece) {
    for (yield start; ; ) yield piece;
  }
  const sparseMap = tarEntry('a', {
    pax: { 'GNU.sparse.major': '1', 'GNU.sparse.minor': '0', 'GNU.sparse.realsize': '1' },
    data: '999999999\n'.padEnd(512, '0\n'),
    size: 2 ** 32,
  });
  const zeros = Buffer.alloc(2 ** 20);
  for (const input of [
    endless(file('a'), zeros),
    endless(gzipSync(file('a')), gzipSync(zeros)),
    endless(sparseMap, Buffer.alloc(2 ** 20, '0\n')),
  ])
    await expect(commit(repository, input)).rejects.toThrow(/larger than the limit of 16 MiB/);
  const greedy = compress('xz', tarball(file('a')), '--lzma2=dict=128MiB,mf=hc3');
  await expect(commit(repository, greedy)).rejects.toThrow(/needs more than the limit of 100 MiB/);
});

test.for(['cat', ...COMPRESSORS])('damage to what %s wrote gives a typed error', async (program, context) => {
  needs(context, program);
  const repository = await newRepository();
  const whole = compress(
    program,
    tarball(
      tarDirectory('d', { pax: { 'SCHILY.xattr.user.a': 'b' } }),
      file('d/a', noise('a', 700)),
      named('n'.repeat(200)),
      hardlink('h', 'd/a'),
      sparseFile('5000'),
    ),
  );
  const { commit: id } = await commit(repository, whole);
  const position = fc.nat(whole.length - 1);
  const damage = fc.oneof(
    position.map((length) => whole.subarray(0, length)),
    fc.tuple(position, fc.nat(255)).map(([at, value]) => whole.map((byte, index) => (index === at ? value : byte))),
  );
  const isSafe = async (bytes) => {
    const outcome = await commit(repository, [bytes]).catch((error) => error);
    if (outcome instanceof Error) expect(outcome).toBeInstanceOf(CfstoreError);
    // A plain tarball has no checksum of its content.
    else if (program !== 'cat' || bytes.length < whole.length) expect(outcome.commit).toBe(id);
  };
  await fc.assert(fc.asyncProperty(damage, isSafe), { numRuns: Number(process.env.ROUNDS ?? 150) });
});

test('it stops while a stream is silent, and passes on the failure of a stream', async () => {
  const [repository, controller, silent] = [await newRepository(), new AbortController(), new PassThrough()];
  silent.write(file('a', noise('a', 3e6)).subarray(0, 2e6));
  const onEvent = () => setImmediate(() => controller.abort(new Error('enough')));
  await expect(commitTarball(repository, silent, { ref: 'os', signal: controller.signal, onEvent })).rejects.toThrow(
    /^enough$/,
  );
  async function* broken() {
    yield gzipSync(tarball(file('a'))).subarray(0, 30);
    throw new Error('the download broke');
  }
  await expect(commitTarball(repository, broken(), OPTIONS)).rejects.toThrow('the download broke');
  await expect(commit(repository, ['text'])).rejects.toMatchObject({ code: 'USAGE' });
  await expect(commitTarball(repository, Buffer.alloc(9), OPTIONS)).rejects.toMatchObject({ code: 'USAGE' });
  await expect(commitTarball(repository, join(scratch(), 'absent'), OPTIONS)).rejects.toMatchObject({
    code: 'NOT_FOUND',
  });
  expect(await listRefs(repository)).toEqual([]);
});

test('a worker thread may be ended while it waits for more of a tarball', async (context) => {
  needs(context, 'xz');
  const repository = await newRepository();
  const half = compress('xz', tarball(file('a', noise('a', 3e6))), '-0').subarray(0, 2e6);
  const code = `(async () => {
    const { parentPort, workerData: { library, path, half } } = require('node:worker_threads');
    const { openRepository, commitTarball } = await import(library);
    async function* stalling() {
      yield half;
      parentPort.postMessage('stalled');
      await new Promise(() => setInterval(() => {}, 1000));
    }
    await commitTarball(await openRepository(path), stalling(), { ref: 'os' });
  })()`;
  const library = `${ROOT}dist/index.js`;
  const worker = new Worker(code, { eval: true, workerData: { library, path: repository.path, half } });
  await once(worker, 'message');
  await worker.terminate();
  expect(await listRefs(repository)).toEqual([]);
});

test('the command ends on a signal while its input stays open', async () => {
  const { path } = await newRepository();
  const child = spawn(process.execPath, [MAIN, '--repo', path, 'commit', '-', '--ref=os'], {
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  // More than a pipe holds, so it has been reading.
  await new Promise((resolve) => child.stdin.write(file('a', noise('a', 3e6)), resolve));
  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([143, null]);
});

/** Resolves once the command has opened the FIFO, which has no writer yet. */
async function commitFifo() {
  const [repository, fifo] = [await newRepository(), join(scratch(), 'fifo')];
  run('mkfifo', fifo);
  const { child, done } = startCfstore(repository, ['commit', fifo, '--ref=os', '--timestamp=@1']);
  onTestFinished(() => void child.kill('SIGKILL'));
  const folder = `/proc/${child.pid}/fd`;
  await until(() => readdirSync(folder).some((fd) => ifPresent(() => readlinkSync(join(folder, fd))) === fifo));
  return { fifo, child, done };
}

test.for([
  ['no writer', null],
  ['a silent writer', file('a', noise('a', 3e6))],
])('the command ends on a signal while its FIFO has %s', async ([, start]) => {
  const { fifo, child, done } = await commitFifo();
  if (start) {
    const writer = openSync(fifo, 'w');
    onTestFinished(() => closeSync(writer));
    writeFileSync(writer, start);
  }
  child.kill('SIGTERM');
  expect((await done).status).toBe(143);
});

test('a FIFO is read to its end, though its writer comes late', async () => {
  const [{ fifo, done }, bytes] = [await commitFifo(), tarball(file('a', noise('a', 3e6)))];
  writeFileSync(fifo, bytes);
  expect((await done).stdout.trim()).toBe((await commit(await newRepository(), bytes)).commit);
});
