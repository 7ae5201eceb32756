/* What a worker leaves behind when it ends within one kind of native job. threads.test.ts ends whole commands. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { getImage, pull } from '../../src/index.js';
import { ADDON, compileAddon, packageWithoutAddon } from '../support/addon.js';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ROOT, run, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

const UNLESS_HUNG = { timeout: 100_000, killSignal: 'SIGKILL' };

function fileWith(content) {
  const path = join(scratch(), 'file');
  writeFileSync(path, content);
  return path;
}

/** One of the jobs of endings.mjs must end, print nothing, and let go of `file`. */
async function expectCleanEnding(job, file, { rounds = 1, root = ROOT } = {}) {
  const args = [`${ROOT}test/native/endings.mjs`, join(root, 'dist'), job, file, String(rounds)];
  const { status, stdout, stderr } = await start(process.execPath, args, UNLESS_HUNG).done;
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(JSON.parse(stdout)).toEqual({ descriptors: 0, mappings: 0 });
}

test('a mount that was not yet attached goes with its worker', async (context) => {
  needs(context, 'root', 'mount');
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', { a: 'a' });
  await pull(repository, forge.path, ['os']);
  await expectCleanEnding('mount', fileWith((await getImage(repository, 'os')).bytes));
});

test('a file that was just being mapped is let go of', () =>
  expectCleanEnding('mapping', fileWith('content'), { rounds: 40 }));

test('a worker does not wait for the patches that it was making', () => expectCleanEnding('bspatch', fileWith('')));

test('where no thread can be started, a decoder does not wait for a worker that has ended', async (context) => {
  needs(context, 'cc', 'xz');
  const [root, refusal, part] = [packageWithoutAddon(), join(scratch(), 'refusal.c'), fileWith(Buffer.alloc(100))];
  writeFileSync(refusal, '#include <errno.h>\nint __wrap_pthread_create(void) { return EAGAIN; }\n');
  compileAddon(join(root, ADDON), ['-O0', '-Wl,--wrap=pthread_create', refusal]);
  run('xz', part);
  await expectCleanEnding('held', `${part}.xz`, { root });
});
