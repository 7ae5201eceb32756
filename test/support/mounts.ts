import { spawnSync } from 'node:child_process';
import { onTestFinished } from 'vitest';
import { mount } from '../../src/index.js';
import { directoryIn, scratch } from './scratch.js';

/** A directory that is unmounted when the test ends, whatever the test did. */
export function mountPoint(name = 'mnt') {
  const path = directoryIn(scratch(), name);
  onTestFinished(() => spawnSync('umount', ['--lazy', path]));
  return path;
}

export async function mounted(repository, revision, options) {
  return (await mount(repository, revision, mountPoint(), options)).target;
}
