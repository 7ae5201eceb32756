/* Installs as a user would, outside the checkout. Dependencies come from npm's cache, or else its registry. */
import { cpSync, existsSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ROOT, run, start, startCfstore } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';

const SLOW = { timeout: 600_000 };

/** Without what `npm test` says about this checkout, and with Node's own headers where it has them. */
function userEnvironment() {
  const prefix = resolve(process.execPath, '../..');
  const kept = Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name),
  );
  const headers = existsSync(`${prefix}/include/node/node_api.h`) ? { npm_config_nodedir: prefix } : {};
  const PATH = process.env.PATH.split(':')
    .filter((path) => !path.includes('node_modules/.bin'))
    .join(':');
  return {
    ...headers,
    ...Object.fromEntries(kept),
    PATH,
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
  };
}

async function succeed(cwd, command, ...args) {
  const { status, stdout, stderr } = await start(command, args, { cwd, env: userEnvironment() }).done;
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

/** Packing builds, which must not happen under the tests that are running from this checkout. */
function copyOfSources() {
  const copy = directoryIn(scratch(), 'cfstore');
  const built = ['.git', 'node_modules', 'dist', 'native-shims/build'].map((path) => ROOT + path);
  cpSync(ROOT, copy, { recursive: true, filter: (path) => !built.includes(path) });
  return copy;
}

async function pack() {
  const sources = copyOfSources();
  symlinkSync(`${ROOT}node_modules`, join(sources, 'node_modules'));
  const [{ filename, files }] = JSON.parse(await succeed(sources, 'npm', 'pack', '--json', '--silent'));
  return { tarball: join(sources, filename), paths: files.map(({ path }) => path) };
}

function newProject() {
  const project = scratch();
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  return project;
}

async function installAndUse(specifier) {
  const project = newProject();
  await succeed(project, 'npm', 'install', specifier);
  const cfstore = (...args) => succeed(project, 'node_modules/.bin/cfstore', '--repo', 'repo', ...args);
  const { url } = await serve(`${ROOT}testdata/demo/repo`);
  await cfstore('pull', '--no-verify', url, 'demo/base');
  expect(await cfstore('pull', '--no-verify', url, 'demo/devel')).toMatch(/4 files fetched .* 13 reused/);
  expect(await cfstore('cat', 'demo/devel', '/etc/os-release')).toBe('NAME="Demo devel"\n');
  const program = `
    import { getImage, openRepository } from 'cfstore';
    import { computeVerityDigest } from 'cfstore/formats';
    console.log(computeVerityDigest((await getImage(openRepository('repo'), 'demo/devel')).bytes));`;
  expect(await succeed(project, process.execPath, '--input-type=module', '-e', program)).toBe(
    await cfstore('image', 'demo/devel'),
  );
}

test('the tarball has only what it needs, and runs the main job', SLOW, async (context) => {
  needs(context, 'git', 'npm');
  const { tarball, paths } = await pack();
  const needed = /^(dist\/.*\.(c?js|d\.ts)|native-shims\/\w+\.[ch]|systemd\/.*\.(service|timer))$/;
  expect(paths.filter((path) => !needed.test(path)).sort()).toEqual([
    'LICENSE',
    'README.md',
    'dist/cfstore.1',
    'native-shims/build.sh',
    `native-shims/build/shims-${process.arch}.node`,
    'package.json',
  ]);
  await installAndUse(tarball);
});

test('installed from a git URL, it runs the main job', SLOW, async (context) => {
  needs(context, 'git', 'npm');
  const sources = copyOfSources();
  const git = (...args) =>
    run('git', '-C', sources, '-c', 'user.name=test', '-c', 'user.email=test@localhost', ...args);
  git('init');
  git('add', '.');
  git('commit', '-m', 'Test');
  await installAndUse(`git+file://${sources}`);
});

test('without libzstd, it names the package', async (context) => {
  needs(context, 'gcc');
  if (process.versions.zstd) context.skip('this Node has a zstd of its own');
  const [forge, libraries] = [new Forge(), scratch()];
  forge.commit('os', { a: 'a' });
  run('gcc', '-shared', '-x', 'c', '/dev/null', '-o', join(libraries, 'libzstd.so.1'));
  const env = { ...process.env, LD_LIBRARY_PATH: libraries };
  expect(await startCfstore(await newRepository(), ['-q', 'pull', forge.path, 'os'], { env }).done).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/Install libzstd\.so\.1 \(libzstd1 on Debian/),
  });
});

async function installNode(major) {
  const home = scratch();
  await succeed(home, 'npm', 'install', '--prefix=.', `node-linux-${process.arch}@${major}`);
  return { home, node: join(home, `node_modules/node-linux-${process.arch}/bin/node`) };
}

test('the addon works under Node 22, which exports a zstd of its own', SLOW, async () => {
  const script = `
    import * as formats from '${ROOT}dist/formats/index.js';
    const data = Buffer.from(Array.from({ length: 5000 }, (_, index) => index ** 2).join());
    const stream = { contentType: 1n, objectRefs: [], namedRefs: new Map(), ...formats.inlineBody(data) };
    const parsed = formats.parseSplitstream(formats.encodeSplitstream(stream, 'sha256'), 'sha256');
    console.log(process.version, formats.inlineContent(parsed).equals(data));`;
  const { home, node } = await installNode(22);
  expect(await succeed(home, node, '--input-type=module', '-e', script)).toMatch(/^v22\S+ true\n$/);
});
