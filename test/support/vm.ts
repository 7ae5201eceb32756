import { join } from 'node:path';
import { expect } from 'vitest';
import { needs } from './needs.js';
import { SETUP_ROOT } from './peers.js';
import { MAIN, ROOT, start } from './run.js';
import { scratch } from './scratch.js';

/** The output of a command that must succeed in a guest. The arguments are those of `run-in-vm`. */
export async function runInVm(context, ...args) {
  needs(context, 'root', 'qemu-system-x86_64', 'busybox', 'cpio', 'depmod', 'mkfs.ext4', 'apt-get');
  const env = { ...process.env, NODE: process.execPath, SETUP_ROOT };
  const { status, stdout, stderr } = await start(`${ROOT}test/support/run-in-vm`, args, { cwd: ROOT, env }).done;
  if (status === 126 && !process.env.CI) context.skip(stderr.trim());
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

/** Runs one of test/kernel/guests/ under another kernel, and returns the JSON that it prints. */
export async function runGuest(context, machine, script, ...args) {
  return JSON.parse(
    await runInVm(context, ...[machine].flat(), process.execPath, `${ROOT}test/kernel/guests/${script}`, ...args),
  );
}

/** A disk that boots. Each script ends by printing the kernel argument of the next boot; the lines before it are returned. */
export function bootableMachine(context) {
  const disk = ['--disk', join(scratch(), 'disk')];
  let argument = '';
  const finish = (output) => {
    const lines = output.trim().split('\n');
    argument = lines.pop();
    expect(argument).toMatch(/^composefs\.digest=v1-sha256-12:\w{64}$/);
    return lines;
  };
  // The link gives the host's files the paths that they have after a boot.
  const installing = `cfstore() { "${process.execPath}" "${MAIN}" --progress none "$@"; }
    mkdir /run/guest; ln -s / /run/guest/host`;
  return {
    install: async (script) =>
      finish(await runInVm(context, ...disk, '6.12', 'bash', '-ec', `${installing}\n${script}`)),
    boot: async (script) => finish(await runInVm(context, ...disk, '--boot', argument, '6.12', script)),
  };
}
