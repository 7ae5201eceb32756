/* A small repository, commands that change it, and what must hold wherever they are cut off. */
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { fsck, gc, getImage, listRefs, openRepository, pull, untag } from '../../src/index.js';
import { Forge, someFiles } from './forge.js';
import { objectNames } from './inspect.js';
import { cfstore, ROOT, run, startCfstore } from './run.js';
import { newRepository, scratch } from './scratch.js';

export function buildCrashLibrary() {
  const path = join(scratch(), 'crash.so');
  run('cc', '-Wall', '-Wextra', '-Werror', '-shared', '-fPIC', '-o', path, `${ROOT}test/support/crash.c`, '-ldl');
  return path;
}

/** `os` is at its fourth commit, `spare` is garbage, the cache has several maps, and the source has a fifth commit. */
export async function crashScene({ files = 2, size = 300 } = {}) {
  const [forge, template] = [new Forge(), await newRepository()];
  const publish = (ref, seed, count = 2) =>
    forge.commit(ref, { shared: someFiles('shared', 2), own: someFiles(seed, count, size) });
  for (const [ref, seed] of [
    ['spare', 's'],
    ['os', 'z'],
    ['os', 'a'],
    ['os', 'b'],
    ['os', 'c'],
  ]) {
    publish(ref, seed);
    await pull(template, forge.path, [ref]);
    if (ref === 'spare') await untag(template, ref);
  }
  publish('os', 'd', files);
  const commands = {
    pull: ['pull', forge.path, 'os'],
    gc: ['gc'],
    'cache compact': ['cache', 'compact'],
    rollback: ['rollback', 'os'],
  };
  return { template, commands };
}

export function copyRepository({ path }, to = join(scratch(), 'repo')) {
  cpSync(path, to, { recursive: true, verbatimSymlinks: true });
  return to;
}

/** Refs with their images, and what is left once nothing unused is. */
async function stateOf(repository) {
  const refs = await listRefs(repository);
  const images = await Promise.all(refs.map(async ({ name }) => (await getImage(repository, name)).digest));
  await gc(repository, { keep: 0, stagingHours: 0 });
  return { refs, images, objects: objectNames(repository), staging: run('ls', `${repository.path}/cfstore/staging`) };
}

/** Runs the command once undisturbed, and returns the check for a run that was cut off. */
export async function recoveryCheck(template, args) {
  const done = openRepository(copyRepository(template));
  const started = performance.now();
  expect((await cfstore(done, ...args)).status).toBe(0);
  const duration = performance.now() - started;
  const [before, after] = [await listRefs(template), await stateOf(done)];

  const check = async (path, { finished }) => {
    const repository = openRepository(path);
    expect((await fsck(repository)).problems).toEqual([]);
    const refs = await listRefs(repository);
    expect(finished ? [after.refs] : [before, after.refs]).toContainEqual(refs);
    if (args[0] === 'pull') await pull(repository, args[1], [args[2]]);
    else if (args[0] === 'rollback' && refs[0].commit === before[0].commit) await cfstore(repository, ...args);
    expect(await stateOf(repository)).toEqual(after);
  };
  return { check, duration };
}

/** Resolves to whether the command got to its end. */
export async function runUntilCrash(library, path, args, env) {
  const result = await startCfstore(path, ['-q', ...args], { env: { ...process.env, LD_PRELOAD: library, ...env } })
    .done;
  // After a power cut, another thread's I/O error may end the process before the signal does.
  if (!(env.CRASH_POWER && result.status === 1))
    expect([0, 'SIGKILL'], result.stderr).toContain(result.signal ?? result.status);
  return result.status === 0;
}
