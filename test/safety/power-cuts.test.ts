/* The filesystem is shut down without a log flush, just after its journal has been committed. */
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { fsck, openRepository } from '../../src/index.js';
import { buildCrashLibrary, copyRepository, crashScene, recoveryCheck, runUntilCrash } from '../support/crashing.js';
import { smallDisk } from '../support/disks.js';
import { needs } from '../support/needs.js';

const slow = { timeout: 900_000 };

beforeEach((context) => needs(context, 'root', 'mount', 'cc', 'mkfs.ext4'));

/** Each call runs the command on a fresh copy, cuts the power at a step or at its exit, and mounts the disk again. */
function powerCutter(template, args) {
  const [library, disk] = [buildCrashLibrary(), smallDisk(128)];
  let round = 0;
  return async (env) => {
    const path = copyRepository(template, join(disk.path, `repo-${round++}`));
    disk.unmount();
    disk.mount();
    const finished = await runUntilCrash(library, path, args, { CRASH_POWER: join(disk.path, 'another-file'), ...env });
    disk.unmount();
    disk.mount();
    return { path, finished };
  };
}

test.for(['pull', 'gc', 'rollback'])(
  '%s survives a power cut at each step, and what it reported as done stays done',
  slow,
  async (name) => {
    const { template, commands } = await crashScene();
    const [{ check }, cut] = [await recoveryCheck(template, commands[name]), powerCutter(template, commands[name])];
    for (let [step, done] = [1, false]; !done; step++) {
      const { path, finished } = await cut({ CRASH_AT: step });
      await check(path, { finished }).catch((error) => expect.fail(`cut at step ${step}: ${error.message}`));
      done = finished;
    }
  },
);

test('without the syncs, the same cut leaves names with no content', async () => {
  const { template, commands } = await crashScene();
  const { path } = await powerCutter(template, commands.pull)({ CRASH_NO_SYNC: 1 });
  const { problems } = await fsck(openRepository(path));
  expect(problems.map(({ message }) => message)).toContain('its content does not match its name');
});
