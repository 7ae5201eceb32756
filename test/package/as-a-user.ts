/* Installs and runs cfstore as a user would, outside the checkout. Packages come from npm's cache, or else its registry. */

import { cpSync, existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { npmPackage } from '../../packaging/downloads.js';
import { documentedScript } from '../support/manual.js';
import { ROOT, run, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { requested, serve } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

export const SLOW = { timeout: 900_000 };

const NODES = { 20: '20.19.0', 22: '22.24.0', 24: '24.24.0', 26: '26.10.0' };
const NPMS = { 10: '10.9.11', 11: '11.19.1', 12: '12.2.3' };

export function nodeProgram(major, arch = process.arch) {
  return `${npmPackage(`node-linux-${arch}@${NODES[major]}`)}/bin/node`;
}

/** A folder for the path, with that `node` and that `npm`. */
export function toolchain({ node, npm }) {
  const bin = scratch();
  symlinkSync(nodeProgram(node), join(bin, 'node'));
  symlinkSync(`${npmPackage(`npm@${NPMS[npm]}`)}/bin/npm-cli.js`, join(bin, 'npm'));
  return bin;
}

/** Without what the `npm` that runs the tests has added about itself and this checkout. */
function userEnvironment() {
  const added =
    /^(npm_(package|lifecycle|command|execpath|node_execpath|config_((local_|global_)?prefix|loglevel))|VITEST|NODE_ENV$)/;
  const kept = Object.entries(process.env).filter(([name]) => !added.test(name));
  const PATH = process.env.PATH.split(':').filter((path) => !path.includes('node_modules/.bin'));
  return {
    ...Object.fromEntries(kept),
    PATH: PATH.join(':'),
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
  };
}

/** The output of a command that must succeed. `tools` goes first on the path. */
export async function succeed([program, ...args], { cwd = '/', tools = undefined, env = {} } = {}) {
  const all = { ...userEnvironment(), ...env };
  if (tools) all.PATH = `${tools}:${all.PATH}`;
  const { status, stdout, stderr } = await start(program, args, { cwd, env: all }).done;
  expect(status, `${args.join(' ')}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** The command that runs the one block of docs/installing.md that has this text. */
export function documented(text) {
  return ['/bin/sh', '-ec', documentedScript('installing', text)];
}

/** Makes `folder` a git repository of the sources as they are now. Building here would disturb the running tests. */
export function cloneInto(folder) {
  const paths = run('git', '-C', ROOT, 'ls-files', '--cached', '--others', '--exclude-standard').split('\n');
  for (const path of paths.filter((path) => existsSync(ROOT + path))) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    cpSync(ROOT + path, join(folder, path));
  }
  const git = (...args) => run('git', '-C', folder, '-c', 'user.name=test', '-c', 'user.email=test@localhost', ...args);
  git('init');
  git('add', '.');
  git('commit', '-m', 'Test');
  return folder;
}

export function newProject() {
  const project = scratch();
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  return project;
}

/** Pulls the demo's two images in a project that has cfstore, and reads one with the command and with the library. */
export async function expectMainJob(project, options = {}) {
  const inProject = (...command) => succeed(command, { cwd: project, ...options });
  const cfstore = (...args) => inProject('node_modules/.bin/cfstore', '--repo', 'repo', ...args);
  const { url } = await serve(`${ROOT}testdata/demo/repo`);
  await cfstore('pull', '--no-verify', url, 'demo/base');
  expect(await cfstore('pull', '--no-verify', url, 'demo/devel')).toMatch(/4 files fetched .* 13 reused/);
  expect(await cfstore('cat', 'demo/devel', '/etc/os-release')).toBe('NAME="Demo devel"\n');
  const program = `
    import { getImage, openRepository } from 'cfstore';
    import { computeVerityDigest } from 'cfstore/formats';
    console.log(computeVerityDigest((await getImage(openRepository('repo'), 'demo/devel')).bytes));`;
  expect(await inProject('node', '--input-type=module', '-e', program)).toBe(await cfstore('image', 'demo/devel'));
}

/**
 * `command` must pull two signed commits by objects, and again by deltas, and end with the image that mkcomposefs gives.
 * That takes the addon through OpenSSL, zlib, zstd and xz. If `command` changes its root, `root` is the new one.
 */
export async function expectSignedPulls(command, { root = scratch(), inside = root, ...options } = {}) {
  const signed = unpackSigned();
  const server = await serve(join(signed, 'repo'));
  cpSync(join(signed, 'keys/gpg.asc'), join(root, 'key.asc'));
  for (const route of ['--no-deltas', '--require-deltas']) {
    const cfstore = (...args) => succeed([...command, '--repo', join(inside, `repo${route}`), ...args], options);
    for (const { commit } of SIGNED_VERSIONS) {
      await cfstore('pull', route, '--gpg-key', join(inside, 'key.asc'), server.url, `${SIGNED_REF}@${commit}`);
      expect(requested(server, /^deltas\/.*\/0$/)).toHaveLength(route === '--no-deltas' ? 0 : 1);
    }
    expect(await cfstore('image', SIGNED_REF)).toBe(`${SIGNED_VERSIONS[1].store}\n`);
  }
}
