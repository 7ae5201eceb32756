/* The repository's lock, against another implementation of flock(2) in the same process. */
import { closeSync, existsSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { cached } from '../../packaging/downloads.js';
import { gc, listRefs } from '../../src/index.js';
import { withLock } from '../../src/store/lock.js';
import { needs } from '../support/needs.js';
import { run } from '../support/run.js';
import { newRepository } from '../support/scratch.js';

const FS_EXT = 'fs-ext@2.1.1';

/** It is not in package.json, where its install script would make every install need node-gyp and a C++ compiler. */
function loadFsExt(context) {
  needs(context, 'g++', 'make', 'python3');
  const project = cached(`${FS_EXT}-abi-${process.versions.modules}`, (work) => {
    const [folder, prefix] = [join(work, 'project'), join(process.execPath, '../..')];
    run('npm', 'install', '--ignore-scripts', `--prefix=${folder}`, FS_EXT);
    // node-gyp would download Node's headers, though most installations of Node have them.
    const headers = existsSync(`${prefix}/include/node/node.h`) ? [`npm_config_nodedir=${prefix}`] : [];
    run('env', ...headers, 'npm', 'run', `--prefix=${folder}/node_modules/fs-ext`, 'install');
    return folder;
  });
  return createRequire(`${project}/`)('fs-ext');
}

/** A repository, and fs-ext's `flock` on a descriptor of its own. */
async function scene(context) {
  const [{ flockSync }, repository] = [loadFsExt(context), await newRepository()];
  const fd = openSync(repository.path, 'r');
  onTestFinished(() => closeSync(fd));
  return { repository, flock: (mode) => flockSync(fd, mode) };
}

const atOnce = { lockTimeout: 0 };

test('a shared holder keeps out gc, and an exclusive one readers too, until it lets go', async (context) => {
  const { repository, flock } = await scene(context);
  flock('sh');
  expect(await listRefs(repository, atOnce)).toEqual([]);
  await expect(gc(repository, atOnce)).rejects.toMatchObject({ code: 'LOCKED' });
  flock('ex');
  await expect(listRefs(repository, atOnce)).rejects.toMatchObject({ code: 'LOCKED' });
  flock('un');
  await gc(repository, atOnce);
});

test('our shared lock admits only a shared holder, and our exclusive lock none', async (context) => {
  const { repository, flock } = await scene(context);
  const admitted = async () =>
    ['shnb', 'exnb'].filter((mode) => {
      try {
        flock(mode);
        flock('un');
        return true;
      } catch (error) {
        expect(error.code).toMatch(/^(EAGAIN|EWOULDBLOCK)$/);
        return false;
      }
    });
  expect(await withLock(repository, 'shared', {}, admitted)).toEqual(['shnb']);
  expect(await withLock(repository, 'exclusive', {}, admitted)).toEqual([]);
  expect(await admitted()).toEqual(['shnb', 'exnb']);
});
