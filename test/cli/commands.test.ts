import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { computeVerityDigest } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectFile, rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { cfstore, MAIN, ROOT, start, startCfstore, until } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';

const files = someFiles('f', 3, 1000);

async function pulled() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('os/base', files);
  const result = await cfstore(repository, 'pull', forge.path, 'os/base');
  return { forge, repository, commit, result };
}

test('pull creates the repository, reports on stdout, and keeps progress on stderr', async () => {
  const [forge, path] = [new Forge(), join(scratch(), 'new')];
  const commit = forge.commit('os/base', files);
  const { status, stdout, stderr } = await startCfstore(null, ['pull', forge.path, 'os/base'], {
    env: { CFSTORE_REPO: path },
  }).done;
  expect(status).toBe(0);
  expect(stdout).toMatch(
    new RegExp(
      `^os/base ${commit.slice(0, 12)}… 3 files fetched \\(3\\.\\d kB\\), 0 reused \\(0 B\\), \\d+\\.\\d s\n$`,
    ),
  );
  expect(stderr).toMatch(/^created a sha256 repository at .*\n(os\/base: .*\n)+$/);
  expect(await cfstore(path, '-q', 'pull', forge.path, 'os/base')).toMatchObject({ status: 0, stdout: '', stderr: '' });
});

test('rev-parse and image print the value alone, and dump and mkimage undo each other', async () => {
  const { repository, commit } = await pulled();
  const [first, second] = [join(scratch(), 'first'), join(scratch(), 'second')];
  expect((await cfstore(repository, 'rev-parse', 'os/base')).stdout).toBe(`${commit}\n`);
  const { stdout: digest } = await cfstore(repository, 'image', 'os/base', '-o', first);
  expect(digest).toBe(`${computeVerityDigest(readFileSync(first))}\n`);
  const { stdout: input } = await cfstore(repository, 'dump', 'os/base');
  const rebuilt = await startCfstore(null, ['mkimage', '--from-dump', '-', '--format-version', '1', '-o', second], {
    input,
  }).done;
  expect(rebuilt.stdout).toBe(digest);
  expect((await cfstore(null, 'dump', '--from-image', second)).stdout).toBe(input);
});

test('with --json, stdout is one document for every command', async () => {
  const { forge, repository, commit } = await pulled();
  for (const [args, expected] of [
    [['init'], { algorithm: 'sha256', created: false }],
    [['pull', forge.path, 'os/base'], { changed: false, targets: [{ ref: 'os/base', commit }] }],
    [['tag', 'os/base', 'x'], { name: 'x', commit }],
    [['untag', 'x'], { name: 'x' }],
    [['refs'], { refs: [{ name: 'os/base', commit }] }],
    [['rev-parse', 'os/base'], { commit }],
    [['image', 'os/base', '--layout', 'ostree'], { commit, layout: 'ostree' }],
    [['dump', 'os/base'], { lines: { length: 4 } }],
    [['cache', 'stats'], { commits: { indexed: 1 } }],
    [['cache', 'lookup', forge.file(files.f0)], { found: true, size: 1000 }],
    [['cache', 'update'], { indexed: 0 }],
    [['cache', 'compact'], { indexed: 0 }],
    [['gc', '--dry-run'], { dryRun: true, removedObjects: 0 }],
    [['fsck'], { problems: [] }],
    [['fsck', '--repair'], { repaired: [] }],
    [['show', 'os/base'], { commit, signers: [] }],
    [['history', 'os/base'], { entries: [{ commit, state: 'current' }] }],
    [['du'], { refs: [{ name: 'os/base', shared: 0 }] }],
    [['why', commit], { uses: [{ role: 'commit' }] }],
    [['delta', 'list', forge.path], { deltas: [] }],
    [['pull', '--dry-run', forge.path, 'os/base'], { targets: [{ plan: { route: 'none' } }] }],
    [['log', 'os/base'], { commits: [{ commit }], missingParent: null }],
    [['ls', 'os/base', 'f1'], { commit, entries: [{ path: '/f1', size: 1000, mode: 0o644 }] }],
    [['cat', 'os/base', 'f1'], { base64: files.f1.toString('base64'), size: 1000 }],
    [['diff', 'os/base', 'os/base'], { changes: [], counts: { added: 0 }, newContent: { bytes: 0 } }],
    [['checkout', 'os/base', join(scratch(), 'out')], { commit, files: 3, bytes: 3000 }],
    [['cat', 'os/base', 'nope'], { error: { code: 'NOT_FOUND' } }],
    [['image', 'os/base', '-o', '-'], { error: { code: 'USAGE' } }],
    [['rev-parse', 'nope'], { error: { code: 'NOT_FOUND' } }],
    [['pull'], { error: { code: 'USAGE' } }],
  ]) {
    expect(JSON.parse((await cfstore(repository, '--json', ...args)).stdout), args.join(' ')).toMatchObject(expected);
  }
});

test('failures are one line with status 1, and wrong usage has status 2', async () => {
  const { forge, repository } = await pulled();
  const [dump, image] = [join(scratch(), 'bad.dump'), join(scratch(), 'image')];
  writeFileSync(dump, 'nonsense\n');
  for (const [args, status, message] of [
    [['pull', forge.path, 'os/bsae'], 1, /Did you mean "os\/base"/],
    [['mkimage', '--from-dump', dump, '-o', image], 1, /bad\.dump: line 1/],
    [['--repo', '/nonexistent', 'refs'], 1, /no repository at \/nonexistent/],
    [['pull', (await serve(forge.path)).url, 'os/base'], 2, /--no-verify/],
    [['pull', forge.path, 'a', 'b', '--as', 'c'], 2, /--as names one ref/],
    [['pull', forge.path, 'a', '--depth', 'many'], 2, /whole number/],
    [['pull', 'file://tmp/x', 'a'], 2, /not a valid file URL/],
    [['pull', forge.path, 'a', '--limit-rate', 'fast'], 2, /such as 500k/],
    [['pul'], 2, /Did you mean pull/],
    [['--repo', '', 'gc'], 2, /must not be empty/],
  ]) {
    const result = await cfstore(repository, ...args);
    expect(result, args.join(' ')).toMatchObject({ status, stdout: '', stderr: expect.stringMatching(message) });
    expect(result.stderr).toMatch(/^cfstore: .*\n$/);
  }
  expect(existsSync(image)).toBe(false);
  expect((await cfstore(repository, '-v', 'rev-parse', 'nope')).stderr).toMatch(/\n +at /);
});

test('fsck names the damaged path, with status 1', async () => {
  const { repository } = await pulled();
  rot(objectFile(repository, computeVerityDigest(files.f1)));
  expect(await cfstore(repository, 'fsck')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/affects os\/base: \/f1\n.*1 problem; run "cfstore --repo \S+ fsck --repair"\n$/),
  });
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
])('%s stops a pull with status %i, and says how to resume', async (signal, status) => {
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', files);
  const server = await serve(forge.path);
  server.intercept = (path) => path.endsWith('.filez');
  const { child, done } = startCfstore(repository, ['pull', '--no-verify', server.url, 'os']);
  await until(() => server.log.some((path) => path.endsWith('.filez')));
  child.kill(signal);
  expect(await done).toMatchObject({ status, stderr: expect.stringMatching(/Run the same pull again to resume/) });
  expect((await cfstore(repository, 'refs')).stdout).toBe('');
});

test('a terminal gets a bar, which is erased before the result', async (context) => {
  needs(context, 'script');
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', files);
  const command = `node '${MAIN}' --repo '${repository.path}' pull '${forge.path}' os`;
  const { stdout } = await start('script', ['-qec', command, '/dev/null'], { env: { ...process.env, TERM: 'xterm' } })
    .done;
  const frames = stdout.split('\r\x1b[K');
  expect(frames.at(-2)).toMatch(/^os \[#+\] 3\/3 files/);
  expect(frames.at(-1)).toMatch(/^os \w+… 3 files fetched/);
});

test('the demo runs, and shows what the cache saved', async () => {
  const { status, stdout, stderr } = await start(`${ROOT}node_modules/.bin/tsx`, ['docs/demo.ts'], { cwd: ROOT }).done;
  expect(status, stderr).toBe(0);
  expect(stdout).toMatch(/demo\/devel \w+… 4 files fetched \(.*\), 13 reused/);
  expect(stdout).toMatch(/removed 1 commit/);
});

test('a signal stops mkimage while it waits for input, and nothing is written', async () => {
  const output = join(scratch(), 'image');
  const child = spawn(process.execPath, [MAIN, 'mkimage', '--from-dump', '-', '-o', output]);
  // A pipe holds far less, so the write ends only once the command is reading.
  await new Promise((resolve) => child.stdin.write('\n'.repeat(2 ** 20), resolve));
  child.kill('SIGTERM');
  expect([(await once(child, 'exit'))[0], existsSync(output)]).toEqual([143, false]);
});

/** `mkimage` with a FIFO for its dump and another for its image, which is larger than a pipe holds. */
async function mkimageBetweenFifos() {
  const [input, output] = [join(scratch(), 'in'), join(scratch(), 'out')];
  execFileSync('mkfifo', [input, output]);
  const files = Array.from({ length: 100 }, (_, n) => `/${n} 3000 100644 1 0 0 0 0.0 - ${'x'.repeat(3000)} -\n`);
  const dump = `/ 0 40755 2 0 0 0 0.0 - - -\n${files.join('')}`;
  const { child, done } = startCfstore(null, ['mkimage', '--from-dump', input, '-o', output]);
  onTestFinished(() => void child.kill('SIGKILL'));
  // This waits until the command has opened its end.
  const writer = await open(input, 'w');
  onTestFinished(() => writer.close());
  return { child, done, output, sendDump: () => writer.writeFile(dump).then(() => writer.close()) };
}

test('a FIFO gets the whole image', async () => {
  const { done, output, sendDump } = await mkimageBetweenFifos();
  await sendDump();
  const image = await readFile(output);
  expect(await done).toMatchObject({ status: 0, stdout: `${computeVerityDigest(image)}\n` });
});

test.for(['silent writer', 'absent reader', 'stalled reader'])(
  "a signal stops mkimage at a FIFO's %s",
  async (wait) => {
    const { child, done, output, sendDump } = await mkimageBetweenFifos();
    if (wait !== 'silent writer') await sendDump();
    if (wait === 'stalled reader') {
      const reader = await open(output, 'r');
      onTestFinished(() => reader.close());
      await reader.read(Buffer.alloc(1));
    }
    child.kill('SIGTERM');
    expect(await done).toMatchObject({ status: 143, stderr: expect.stringContaining('stopped by SIGTERM') });
  },
);

test('-o keeps the mode of the file it replaces, and - is the image alone', async () => {
  const [{ repository }, path] = [await pulled(), join(scratch(), 'image')];
  writeFileSync(path, '', { mode: 0o600 });
  await cfstore(repository, 'image', 'os/base', '-o', path);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(
    execFileSync(process.execPath, [MAIN, '--repo', repository.path, 'image', 'os/base', '-o', '-']).equals(
      readFileSync(path),
    ),
  ).toBe(true);
});

test("no command changes V8's flags, which kills a process that is compiling", async () => {
  const [forge, work] = [new Forge(), scratch()];
  forge.commit('os/base', files);
  writeFileSync(`${work}/watch.cjs`, "require('v8').setFlagsFromString = (flag) => console.error('flag:', flag)");
  for (const args of [
    ['pull', forge.path, 'os/base'],
    ['pull', '--memory=64MiB', forge.path, 'os/base'],
    ['publish', `${work}/site`, 'os/base'],
  ]) {
    const argv = ['--require', `${work}/watch.cjs`, MAIN, '--repo', `${work}/repo`, '-q', ...args];
    expect(await start(process.execPath, argv).done).toMatchObject({ status: 0, stderr: '' });
  }
});

test('a command that only reads refs does not load the code for pulling', async () => {
  const [forge, work] = [new Forge(), scratch()];
  forge.commit('os/base', files);
  writeFileSync(`${work}/watch.cjs`, "process.on('exit', () => console.error(Object.keys(require.cache).join()))");
  const loadsPulling = async (...args) => {
    const argv = ['--require', `${work}/watch.cjs`, MAIN, '--repo', `${work}/repo`, '-q', ...args];
    return (await start(process.execPath, argv).done).stderr.includes('pulling.cjs');
  };
  expect([await loadsPulling('pull', forge.path, 'os/base'), await loadsPulling('rev-parse', 'os/base')]).toEqual([
    true,
    false,
  ]);
});
