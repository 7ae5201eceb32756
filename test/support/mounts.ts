import { spawnSync } from 'node:child_process';
import { expect, onTestFinished } from 'vitest';
import { gc, mount } from '../../src/index.js';
import { until } from './run.js';
import { directoryIn, scratch } from './scratch.js';

/** A directory that is unmounted when the test ends, whatever the test did. */
export function mountPoint(name = 'mnt') {
  const path = directoryIn(scratch(), name);
  onTestFinished(() => {
    while (spawnSync('umount', ['--lazy', path]).status === 0);
  });
  return path;
}

export async function mounted(repository, revision, options) {
  return (await mount(repository, revision, mountPoint(), options)).target;
}

/** The sources of all that is mounted on a directory, by the real `findmnt`. */
export function mountsAt(path) {
  return spawnSync('findmnt', ['-rn', '-o', 'SOURCE', '--mountpoint', path], { encoding: 'utf8' })
    .stdout.split('\n')
    .filter(Boolean);
}

/** Runs gc until `count` commits have gone. Another test's new mount namespace may hold a copy of a mount for a moment. */
export async function collect(repository, count, options) {
  let removed = 0;
  await until(async () => {
    removed += (await gc(repository, options)).removedCommits.length;
    return removed >= count;
  });
  expect(removed).toBe(count);
}

/** Shell commands for a new mount namespace, which let go of its copies of other tests' mounts: all but `$OWN_MOUNTS`. */
export const DROP_OTHER_MOUNTS = `findmnt -rn -o TARGET | { grep /cfstore-test- | grep -vxF "\${OWN_MOUNTS:-}" || true; } | xargs -r umount -l 2>/dev/null || true`;
