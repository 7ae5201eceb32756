import { expect } from 'vitest';
import { needs } from './needs.js';
import { ROOT, start } from './run.js';

/** Runs one of test/kernel/guests/ under another kernel, and returns the JSON that it prints. */
export async function runGuest(context, series, script, ...args) {
  needs(context, 'root', 'qemu-system-x86_64', 'busybox', 'cpio', 'depmod', 'mkfs.ext4', 'apt-get');
  const guest = [process.execPath, `${ROOT}test/kernel/guests/${script}`, ...args];
  const { status, stdout, stderr } = await start(`${ROOT}test/support/run-in-vm`, [series, ...guest], { cwd: ROOT })
    .done;
  if (status === 126 && !process.env.CI) context.skip(stderr.trim());
  expect(status, stdout + stderr).toBe(0);
  return JSON.parse(stdout);
}
