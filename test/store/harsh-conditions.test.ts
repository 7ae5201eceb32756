/* Odd disks, huge files, and rot where no checksum reaches. */
import { existsSync, mkdirSync, readFileSync, readlinkSync, statfsSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { classify, isSystemError } from '../../src/errors.js';
import { ObjectMap } from '../../src/formats/repository/object-map.js';
import * as library from '../../src/index.js';
import { withDescriptor } from '../../src/native/files.js';
import { commitStreamDigest, readCommitStream, writeCommitStream } from '../../src/store/commits.js';
import { ObjectFile } from '../../src/store/objects.js';
import { transact } from '../../src/store/write/transaction.js';
import { tarball, tarEntry } from '../publish/tar-writer.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, rot } from '../support/inspect.js';
import { mountPoint } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { cfstore, run, until } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serve, setEnv } from '../support/serve.js';

const { pull, fsck, repair, gc } = library;

function diskOf(size, ...mkfs) {
  const [image, path] = [join(scratch(), 'image'), mountPoint()];
  run('truncate', '-s', size, image);
  run(...mkfs, image);
  run('mount', '-o', 'loop', image, path);
  return { path, free: () => statfsSync(path).bavail * statfsSync(path).bsize };
}

const ARGUMENTS_TO_STORE = {
  pull(files) {
    const forge = new Forge();
    forge.commit('os', files);
    return ['pull', forge.path, 'os'];
  },
  tarball(files) {
    const path = join(scratch(), 'files.tar');
    writeFileSync(path, tarball(...Object.entries(files).map(([name, content]) => tarEntry(name, { data: content }))));
    return ['commit', '--ref', 'os', path];
  },
};

test.for(['pull', 'tarball'])(
  'the reserve holds for a %s where each small file takes 64 KiB',
  async (kind, context) => {
    needs(context, 'root', 'mount', 'mkfs.xfs');
    const disk = diskOf('400M', 'mkfs.xfs', '-q', '-b', 'size=65536');
    const args = ARGUMENTS_TO_STORE[kind](someFiles('f', 4000, 100));
    // XFS holds back more until the files are written out, so the least free space is in the middle of the run.
    let least = disk.free();
    const watch = setInterval(() => {
      least = Math.min(least, disk.free());
    }, 2);
    const { stderr } = await cfstore(join(disk.path, 'repo'), ...args, '--reserve', '150MB');
    clearInterval(watch);
    expect(stderr).toMatch(/65.5 kB to write/);
    expect(least).toBeGreaterThan(130e6);
  },
);

test('the default reserve is 3% of a small disk, and 1 GB of a large one', async (context) => {
  needs(context, 'root', 'mount', 'mkfs.ext4');
  setEnv({ CFSTORE_RESERVE: '' });
  const forge = new Forge();
  forge.commit('os', someFiles('f', 1));
  const attempt = async (size, left) => {
    const disk = diskOf(
      size,
      'mkfs.ext4',
      '-q',
      '-m0',
      '-N2000',
      '-O',
      '^has_journal,^resize_inode,sparse_super2',
      '-E',
      'nodiscard',
    );
    run('fallocate', '-l', `${disk.free() - left}`, join(disk.path, 'filler'));
    return (await cfstore(join(disk.path, 'repo'), '-q', 'pull', forge.path, 'os')).stderr;
  };
  expect(await attempt('100G', 1.1e9)).toBe('');
  expect(await attempt('100G', 0.9e9)).toMatch(/1.0 GB is reserved/);
  expect(await attempt('1G', 20e6)).toMatch(/32.\d MB is reserved/);
});

test('an error that libuv has no name for is still told by its cause', () => {
  for (const code of ['UNKNOWN', 'Unknown system error -122']) {
    const error = Object.assign(new Error(`${code}: ${code === 'UNKNOWN' ? 'unknown error' : code}, mkdir '/a'`), {
      code,
      errno: -122,
      syscall: 'mkdir',
    });
    expect(isSystemError(error, 'EDQUOT')).toBe(true);
    expect(classify(error)).toMatchObject({ code: 'NO_SPACE', problem: "disk quota exceeded, mkdir '/a'" });
  }
});

test('whatever has grown past 2 GiB is damage like any other', { timeout: 600_000 }, async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('os', someFiles('f', 1));
  await pull(repository, forge.path, ['os']);
  const unused = objectFile(repository, '0'.repeat(64));
  mkdirSync(dirname(unused), { recursive: true });
  writeFileSync(unused, '');
  const records = ['refs/os', ...['json', 'commit'].map((kind) => `commits/${commit}.${kind}`)].map((name) =>
    join(repository.path, 'cfstore', name),
  );
  for (const path of records) truncateSync(path, 2049 * 2 ** 20);
  expect((await library.status(repository)).refs).toMatchObject([{ commit, timestamp: 1 }]);

  truncateSync(unused, 2049 * 2 ** 20);
  expect([(await repair(repository)).problems, existsSync(unused)]).toEqual([[], false]);
  truncateSync(objectFile(repository, commitStreamDigest(repository, commit)), 2049 * 2 ** 20);
  await expect(library.showCommit(repository, 'os')).rejects.toMatchObject({ code: 'DAMAGED' });
});

test("no flipped bit in a map's entry reaches a new commit", async () => {
  const [forge, clean, repository] = [new Forge(), await newRepository(), await newRepository()];
  const shared = [
    ['link', forge.file('', { mode: 0o120777, target: 'some-target' })],
    ['outside', forge.file('x'.repeat(200))],
    ['within', forge.file('x')],
  ];
  // So many that a few hits are checked singly, and the map is not.
  const filler = Array.from({ length: 1500 }, (_, index) => [`f${1000 + index}`, forge.file(`${index}`)]);
  forge.commit('one', forge.dirtree([...filler, ...shared]));
  const commit = forge.commit('two', forge.dirtree(shared));
  await pull(clean, forge.path, ['two']);
  await pull(repository, forge.path, ['one']);

  const { digest } = (await library.cacheStats(repository)).maps.find(({ kind }) => kind === 'files');
  const bytes = readFileSync(objectFile(repository, digest));
  const positions = shared.flatMap(([, id]) => {
    const entry = new ObjectMap(bytes, 'sha256').find(Buffer.from(id, 'hex'));
    const data = Number(bytes.readBigUInt64LE(entry + 64));
    // Its digest, where its data is, and then its padding, size, owner and device number.
    return [entry + 40, entry + 64, ...[7, 11, 15, 19, 31].map((at) => data + at)];
  });
  for (const at of positions) {
    const copy = { ...repository, path: join(scratch(), 'copy') };
    run('cp', '-a', repository.path, copy.path);
    rot(objectFile(copy, digest), at);
    await pull(copy, forge.path, ['two']);
    const streamOf = ({ path }) => readlinkSync(join(path, `streams/ostree-commit-${commit}`));
    expect(streamOf(copy), `byte ${at}`).toBe(streamOf(clean));
  }
});

test('gc keeps the map that it gives back to a commit, though the cache that it replaces had the same', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('a', someFiles('a', 2));
  forge.commit('b', someFiles('b', 2));
  for (const ref of ['a', 'b']) await pull(repository, forge.path, [ref]);
  // As cfsctl leaves a stream that it has written again.
  const stream = readCommitStream(repository, commit);
  stream.namedRefs.delete('ostree.object-map');
  await transact(repository, (transaction) => writeCommitStream(transaction, commit, stream));
  await gc(repository);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('status shows a pull that was interrupted, and not one that runs', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', someFiles('f', 2));
  const [server, controller] = [await serve(forge.path), new AbortController()];
  let files = 0;
  server.intercept = (path) => path.endsWith('.filez') && files++ > 0;
  const running = pull(repository, server.url, ['os'], { verify: false, signal: controller.signal }).catch(() => {});
  await until(() => files === 2);
  expect((await library.status(repository)).interruptedPulls).toEqual([]);
  controller.abort();
  await running;
  expect((await cfstore(repository, 'status')).stdout).toMatch(/Interrupted pulls:\nos +[\d.]+ k?B +20\d\d-/);
});

test('a block that the kernel will not hand out is damage to its object', async () => {
  const repository = await newRepository();
  const digest = await transact(repository, (transaction) => transaction.addObject(Buffer.from('content')));
  const file = new ObjectFile(repository, digest);
  file.close();
  const damage = expect.objectContaining({ code: 'DAMAGED', problem: `object ${digest.slice(0, 12)}… is unreadable` });
  // Nothing is mapped at address 0, so reading there is EIO.
  withDescriptor('/proc/self/mem', 'r', (fd) => {
    file.fd = fd;
    expect(() => [...file.chunks()]).toThrow(damage);
    expect(() => file.readInto(Buffer.alloc(9), 7)).toThrow(damage);
  });
});
