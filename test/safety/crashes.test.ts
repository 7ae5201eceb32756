import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { computeVerityDigest, listRefs } from '../../src/index.js';
import { transact } from '../../src/store/write/transaction.js';
import { buildCrashLibrary, copyRepository, crashScene, recoveryCheck, runUntilCrash } from '../support/crashing.js';
import { objectNames } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { dice } from '../support/random.js';
import { MAIN, run, start, startCfstore } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

const slow = { timeout: 900_000 };

test.for(['pull', 'gc', 'cache compact', 'rollback'])(
  '%s survives a kill at each step that changes the disk',
  slow,
  async (name, context) => {
    needs(context, 'cc');
    const [library, { template, commands }, path] = [buildCrashLibrary(), await crashScene(), join(scratch(), 'repo')];
    const { check } = await recoveryCheck(template, commands[name]);
    let step = 0;
    for (let finished = false; !finished; rmSync(path, { recursive: true })) {
      finished = await runUntilCrash(library, copyRepository(template, path), commands[name], { CRASH_AT: ++step });
      await check(path, { finished }).catch((error) => expect.fail(`killed at step ${step}: ${error.message}`));
    }
    expect(step).toBeGreaterThan(10);
  },
);

test('pull, gc and compaction survive a kill at 100 random moments', slow, async () => {
  const [{ template, commands }, path] = [await crashScene({ files: 150, size: 60_000 }), join(scratch(), 'repo')];
  const roll = dice(`moments ${process.env.SEED ?? 1}`);
  let killed = 0;
  for (const [name, rounds] of [
    ['pull', 60],
    ['gc', 20],
    ['cache compact', 20],
  ]) {
    const { check, duration } = await recoveryCheck(template, commands[name]);
    for (let round = 0; round < rounds; round++) {
      const { child, done } = startCfstore(copyRepository(template, path), commands[name]);
      // The first part of any run is only Node starting.
      await sleep((duration * (400 + roll(600))) / 1000);
      child.kill('SIGKILL');
      const finished = (await done).status === 0;
      killed += Number(!finished);
      await check(path, { finished });
      rmSync(path, { recursive: true });
    }
  }
  expect(killed).toBeGreaterThan(10);
});

test('a kill at each step of creating a repository leaves a place where one can be created', async (context) => {
  needs(context, 'cc');
  const library = buildCrashLibrary();
  for (let [step, finished] = [1, false]; !finished; step++) {
    const path = join(scratch(), 'repo');
    finished = await runUntilCrash(library, path, ['init'], { CRASH_AT: step });
    expect((await startCfstore(path, ['init']).done).status).toBe(0);
    expect((await startCfstore(path, ['fsck']).done).status).toBe(0);
  }
});

test('a pull syncs a fixed number of times, however many objects it has', async (context) => {
  needs(context, 'strace');
  const syncs = async (files) => {
    const { template, commands } = await crashScene({ files });
    const log = join(scratch(), 'log');
    run(
      'strace',
      '-f',
      '-o',
      log,
      '-e',
      'trace=fsync,fdatasync,syncfs',
      'node',
      MAIN,
      '--repo',
      template.path,
      ...commands.pull,
    );
    return Number(run('grep', '-c', 'sync.*(', log));
  };
  expect(await syncs(300)).toBe(await syncs(3));
});

test('a sync that fails puts nothing in objects/, and moves no ref', async (context) => {
  needs(context, 'strace');
  const { template, commands } = await crashScene();
  const state = async () => [objectNames(template), await listRefs(template)];
  const before = await state();
  const failing = ['-f', '-o', '/dev/null', '-e', 'trace=syncfs', '-e', 'inject=syncfs:error=EIO'];
  const { status, stderr } = await start('strace', [
    ...failing,
    'node',
    MAIN,
    '--repo',
    template.path,
    ...commands.pull,
  ]).done;
  expect([status, stderr]).toEqual([1, expect.stringMatching(/input\/output error/i)]);
  expect(await state()).toEqual(before);
});

test('of two staged copies of an object, the one that was there for the sync is published', async () => {
  await transact(await newRepository(), async (transaction) => {
    const digest = await transaction.addObject(Buffer.from('content'));
    const first = transaction.pathOf(digest);
    transaction.flush();
    transaction.register(computeVerityDigest(Buffer.from('content')), transaction.newPath(), 7);
    expect(transaction.pathOf(digest)).toBe(first);
  });
});
