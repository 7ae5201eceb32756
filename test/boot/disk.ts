/* A disk that boots inside a mount namespace. Only the boot loader is played; setup-root and the kernel's mounts are real. */
import { existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { deploy, initRepository, status } from '../../src/index.js';
import { DROP_OTHER_MOUNTS } from '../support/mounts.js';
import { noise } from '../support/random.js';
import { MAIN, ROOT, run, start } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';
import { releases } from '../support/versions.js';

export const NEEDS = ['root', 'mount', 'unshare'];

export const kernelFiles = (seed = 1, size = 3000) => ({
  vmlinuz: noise(`kernel ${seed}`, size),
  'initramfs.img': noise(`initramfs ${seed}`, size),
});

/** A description of a system in OSTree's layout, with no mount points. */
export function ostreeSystem(etc = {}, kernel = kernelFiles()) {
  const lib = { modules: { '6.12.0': kernel }, 'os-release': 'ID=test\nPRETTY_NAME="Test OS"\n' };
  return { usr: { etc: { motd: 'shipped\n', ...etc }, lib }, sbin: { init: 'init' } };
}

/** One whose init is a program for this ELF machine. */
export function systemFor(machine) {
  const init = Buffer.alloc(20).fill('\x7fELF', 0, 4);
  init[18] = machine;
  return { ...ostreeSystem(), sbin: { init } };
}

/** The entries in systemd-boot's order: those with no try left go last, and otherwise the highest version is first. */
export function listEntries(boot) {
  const folder = join(boot, 'loader/entries');
  const entries = (existsSync(folder) ? readdirSync(folder) : []).flatMap((file) => {
    const [, name, left, done = 0] = /^(cfstore-.*?)(?:\+(\d+)(?:-(\d+))?)?\.conf$/.exec(file) ?? [];
    if (!name) return [];
    const text = readFileSync(join(folder, file), 'utf8');
    const values = (key) => Array.from(text.matchAll(new RegExp(`^${key} (.*)`, 'gm')), ([, value]) => value);
    const files = ['linux', 'initrd', 'devicetree', 'fdtdir'].flatMap(values);
    const [[version], [options]] = [values('version'), values('options')];
    return { path: join(folder, file), name, left, done, text, files, version, options };
  });
  return entries.sort((a, b) => (a.left === '0') - (b.left === '0') || b.version - a.version);
}

/** Counts a try, as systemd-boot does, and returns the entry that it starts. */
function startEntry(boot, entry = listEntries(boot)[0]) {
  const { path, name, left, done } = entry;
  if (left > 0) renameSync(path, join(path, `../${name}+${left - 1}-${Number(done) + 1}.conf`));
  return entry;
}

/** Runs a script in a new mount namespace, as if the kernel had been given `options`. */
export function withCommandLine(options, script, env = {}) {
  const commandLine = join(scratch(), 'cmdline');
  writeFileSync(commandLine, `${options}\n`);
  const prelude = `${DROP_OTHER_MOUNTS}
    mount -t tmpfs run /run; mount --bind ${commandLine} /proc/cmdline
    cfstore() { "${process.execPath}" "${MAIN}" --progress none "$@"; }`;
  return start('unshare', ['-m', 'bash', '-ec', `${prelude}\n${script}`], { env: { ...process.env, ...env } }).done;
}

export function installSetupRoot() {
  const path = join(scratch(), 'setup-root');
  run('install', `${ROOT}setup-root/build/setup-root-${process.arch}`, path);
  return path;
}

/**
 * `start` boots the next entry, and runs a script in the new root's directory, with `$BOOT` and `cfstore` set up. `boot` does
 * the same, expects success and returns the lines of output. `bootWell` blesses the version first.
 */
export function machineOn(repository, partition) {
  const [sysroot, setupRoot, root] = [join(repository.path, '..'), installSetupRoot(), scratch()];
  const machine = {
    repository,
    sysroot,
    partition,
    deploy: (revision = 'os', options = {}) =>
      deploy(repository, revision, { boot: partition, karg: ['root=/dev/vda2'], ...options }),
    start(script, { entry, options = startEntry(partition, entry).options } = {}) {
      const mounting = `mount --bind ${sysroot} ${root}; ${setupRoot} ${root}; cd ${root}`;
      const env = {
        BOOT: partition,
        CFSTORE_REPO: `${root}/sysroot/composefs`,
        OWN_MOUNTS: [sysroot, dirname(sysroot), partition].join('\n'),
      };
      return withCommandLine(options, `${mounting}\n${script}`, env);
    },
    async boot(script = '', choice = {}) {
      const { status, stdout, stderr } = await machine.start(script, choice);
      expect(status, stdout + stderr).toBe(0);
      return stdout.split('\n').slice(0, -1);
    },
    bootWell: (script = '') => machine.boot(`cfstore -q boot bless --boot $BOOT\n${script}`),
    /** Uses up the next entry's tries, as a kernel that panics would. */
    panic() {
      const { name, left } = listEntries(partition)[0];
      for (let tries = 0; tries < left; tries++) expect(startEntry(partition).name).toBe(name);
    },
    async versions() {
      const { deployments } = await status(repository, { boot: partition });
      return deployments.map(({ version, state, entry }) => `${version} ${state}${entry ? '' : ' released'}`);
    },
  };
  return machine;
}

/** An empty disk. `release` pulls the next version of the ref `os`. */
export async function newMachine({ sysroot = directoryIn(scratch(), 'disk'), partition = scratch(), ...options } = {}) {
  const { repository } = await initRepository(join(sysroot, 'composefs'), { verity: 'off', ...options });
  const release = releases(repository);
  let count = 0;
  // Each version of each disk gets an image of its own, since gc spares one that any test has mounted.
  const next = (files = ostreeSystem(), fields = {}) =>
    release({ ...files, disk: sysroot, version: `${++count}\n` }, fields);
  return Object.assign(machineOn(repository, partition), { release: next });
}

/** One that has booted its first version well. */
export async function runningMachine(files, { loader, ...options } = {}) {
  const machine = await newMachine(options);
  await machine.release(files);
  await machine.deploy('os', { loader });
  await machine.bootWell();
  return machine;
}

/** For a script: deploys the ref from inside. */
export const DEPLOY = 'cfstore -q deploy os --boot $BOOT';
