/* A real Debian server, given a kernel and OSTree's layout, through its updates under OVMF and systemd-boot. */
import { join } from 'node:path';
import { test } from 'vitest';
import { setUpCorpus } from '../../bench/setup.js';
import { efiMachine } from '../boot/machines.js';
import { liveThroughUpdates } from '../boot/story.js';
import { bootableSystem } from '../boot/systems.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const { corpus, commits } = setUpCorpus();

test('os/base updates itself, and falls back by itself', { timeout: 7_200_000 }, async (context) => {
  const tree = join(scratch(), 'tree');
  run('ostree', `--repo=${corpus}`, 'checkout', '--fsync=no', commits.v1, tree);
  const system = await bootableSystem(context, 'x64', tree);
  await system.release(1);
  await liveThroughUpdates(await efiMachine(context, system), system, { isSealed: true, cutsPower: false });
});
