/* Pulls in a cgroup that has little memory and no swap, and with a budget that is given. */
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { fsck, listRefs, planPull, publish, pull } from '../../src/index.js';
import { within } from '../support/cgroup.js';
import { Forge, someFiles } from '../support/forge.js';
import { writeDelta } from '../support/forge-delta.js';
import { objectNames } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { edited } from '../support/publisher.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, start } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { listening, nginxOver, serve, setEnv } from '../support/serve.js';

const MiB = 2 ** 20;
const folder = mkdtempSync(join(tmpdir(), 'cfstore-test-'));
afterAll(() => rmSync(folder, { recursive: true }));

/** Three delta parts of libostree's usual size, and a file that is larger than any of the limits below. */
function systemFiles(version) {
  const files = { ...someFiles('small', 2000, 3000), large: noise('large', 110 * MiB) };
  files.patched = edited(noise('patched', 500_000), version);
  for (let index = 0; index < 24; index++) {
    const block = noise(`${index} ${index < 12 ? version : ''}`, 150_000);
    files[`program-${index}`] = Buffer.alloc(3 * MiB, block);
  }
  return files;
}

async function buildSystem() {
  const source = ostreeRepository();
  source.ostree('config', 'set', 'archive.zlib-level', '1');
  const v1 = source.commit('os', writeTree(systemFiles(1)));
  source.ostree('static-delta', 'generate', '--empty', '--to', v1);
  const v2 = source.commit('os', writeTree(systemFiles(2)));
  source.ostree('static-delta', 'generate', '--max-bsdiff-size=1', '--from', v1, '--to', v2);
  source.ostree('summary', '--update');
  const [plain, bags] = [join(folder, 'plain'), join(folder, 'bags')];
  for (const copy of [plain, bags]) cpSync(source.path, copy, { recursive: true });
  await publish(null, bags, [], { deltas: ['none'], onDemand: false });
  const { targets } = await pull(await newRepository(), plain, [`os@${v1}`]);
  return { plain, v1, v2, image: targets[0].image };
}

let built: ReturnType<typeof buildSystem> | undefined;
function system() {
  built ??= buildSystem();
  return built;
}

async function pullWithin(mebibytes, repository, ...args) {
  const command = [process.execPath, MAIN, '--repo', repository.path, '-q', '--json', 'pull', '--no-verify', ...args];
  const result = await within(mebibytes, command, ([program, ...rest]) => start(program, rest).done);
  return { ...result, json: result.stdout && JSON.parse(result.stdout) };
}

describe('in a cgroup', { timeout: 600_000 }, () => {
  beforeEach((context) => needs(context, 'root', 'ostree', 'nginx'));

  test.each([
    ['objects', 64, 'HTTP/1.1', 'plain', ['--no-deltas']],
    ['objects', 64, 'HTTP/2', 'plain', ['--no-deltas']],
    ['bags', 72, 'HTTP/1.1', 'bags', ['--no-deltas']],
    ['bags', 72, 'HTTP/2', 'bags', ['--no-deltas']],
    ['delta', 96, 'HTTP/1.1', 'plain', []],
    ['delta', 96, 'HTTP/2', 'plain', []],
    ['delta', 160, 'HTTP/1.1', 'plain', []],
  ])('a pull by %s finishes in %d MiB, over %s', async (route, mebibytes, protocol, name, flags) => {
    const { v1, v2, image } = await system();
    const [{ url }, repository] = [await nginxOver(protocol, folder), await newRepository()];
    // Only the head has bags.
    const commit = route === 'bags' ? v2 : v1;
    const { status, signal, stderr, json } = await pullWithin(
      mebibytes,
      repository,
      ...flags,
      `${url}/${name}`,
      `os@${commit}`,
    );
    expect({ status, signal, stderr }).toEqual({ status: 0, signal: null, stderr: '' });
    expect(json.targets[0]).toMatchObject({ commit, plan: { route }, ...(commit === v1 && { image }) });
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test('a pull from a folder, and then an update by a delta, finish', async () => {
    const { plain, v1, v2 } = await system();
    const [{ url }, repository] = [await nginxOver('HTTP/1.1', plain), await newRepository()];
    expect(await pullWithin(64, repository, plain, `os@${v1}`)).toMatchObject({ status: 0, stderr: '' });
    const update = await pullWithin(96, repository, url, 'os');
    expect(update).toMatchObject({ status: 0, stderr: '' });
    expect(update.json.targets[0]).toMatchObject({ commit: v2, plan: { route: 'delta' }, byDelta: 13 });
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test('a delta that cannot fit is passed over, refused if it is required, and fatal if the limit is ignored', async () => {
    const { plain, v1, image } = await system();
    const target = [(await nginxOver('HTTP/1.1', plain)).url, `os@${v1}`];
    const passed = await pullWithin(72, await newRepository(), ...target);
    expect(passed).toMatchObject({ status: 0, stderr: '' });
    const reason = expect.stringMatching(/^deltas would need [89]\d MiB of memory$/);
    expect(passed.json.targets[0]).toMatchObject({ image, plan: { route: 'objects', reason } });

    const refused = await pullWithin(72, await newRepository(), '--require-deltas', ...target);
    expect(refused.json.error).toEqual({
      code: 'NO_MEMORY',
      message: expect.stringMatching(
        /needs at least [78]\d MiB of memory, and its cgroup leaves 7\d MiB\. Raise that limit/,
      ),
    });
    expect((await pullWithin(72, await newRepository(), '--memory=4GiB', ...target)).signal).toBe('SIGKILL');
  });

  test('a part that turns out too large leaves its files to be fetched singly', async () => {
    const source = ostreeRepository();
    source.commit('zeros', writeTree({ a: Buffer.alloc(3 * MiB, 1), b: Buffer.alloc(30 * MiB, 2) }));
    source.ostree('static-delta', 'generate', '--empty', '--min-fallback-size=0', '--max-chunk-size=64', 'zeros');
    source.ostree('summary', '--update');
    const repository = await newRepository();
    const { status, stderr } = await pullWithin(64, repository, (await serve(source.path)).url, 'zeros');
    expect(stderr).toMatch(/warning: .*part 0: unpacking it needs at least 8\d MiB .*going on without it/s);
    expect(status).toBe(0);
    expect((await fsck(repository)).problems).toEqual([]);
  });
});

describe('with a budget that is given', () => {
  /** Its directories name 60,000 files, which a refusal must not ask for. */
  function manyNames(forge) {
    const names = (seed) =>
      Array.from({ length: 1000 }, (_, index) => [`${1000 + index}`, noise(`${seed} ${index}`, 32).toString('hex')]);
    const directories = Array.from({ length: 60 }, (_, index) => [`${100 + index}`, forge.dirtree(names(index))]);
    return forge.commit('many', forge.dirtree([], directories));
  }
  const neededBy = (error) => Number(/needs at least (\d+) MiB/.exec(error.message)[1]);

  test.each(Object.entries({ pull, planPull }))(
    '%s refuses a commit that cannot fit before it fetches a file, and the figure does',
    async (_, run) => {
      const forge = new Forge();
      manyNames(forge);
      const [server, repository] = [await serve(forge.path), await newRepository()];
      const attempt = (memory) =>
        run(repository, server.url, ['many'], { verify: false, memory }).catch((error) => error);
      const error = await attempt('70MiB');
      expect(error.code).toBe('NO_MEMORY');
      expect(error.message).toMatch(
        /^many: it needs at least \d+ MiB of memory, and `memory` allows 70 MiB\. Raise `memory`\.$/,
      );
      expect((await attempt((neededBy(error) - 1) * MiB)).code).toBe('NO_MEMORY');
      expect(server.log.filter((path) => path.endsWith('.filez'))).toEqual([]);
      expect(await listRefs(repository)).toEqual([]);
      // With that much it gets as far as the files, which the server lacks.
      expect((await attempt(neededBy(error) * MiB)).code).toBe('NOT_FOUND');
    },
  );

  test('a stored commit that is too large to read is not taken for a missing one', async () => {
    const [forge, repository] = [new Forge(), await newRepository()];
    const file = forge.file('x');
    const names = (seed) =>
      Array.from({ length: 4000 }, (_, index) => [`${seed}-${1000 + index}`.padEnd(250, 'x'), file]);
    const directories = Array.from({ length: 10 }, (_, index) => [`${index}`, forge.dirtree(names(index))]);
    const first = forge.commit('os', forge.dirtree([], directories));
    await pull(repository, forge.path, ['os']);
    const refusal = {
      code: 'NO_MEMORY',
      message: expect.stringContaining(`commit ${first.slice(0, 12)}… needs at least`),
    };
    await expect(pull(repository, forge.path, ['os'], { memory: '56MiB' })).rejects.toMatchObject(refusal);
    forge.commit('os', { a: 'b' }, { timestamp: 2n });
    await expect(pull(repository, forge.path, ['os'], { memory: '56MiB' })).rejects.toMatchObject(refusal);
    expect(await listRefs(repository)).toEqual([{ name: 'os', commit: first }]);
  });

  test.each([
    ['to read', 400_000, 74],
    ['to parse', 100_000, 77],
  ])('a superblock that is too large %s is passed over', async (_, objects, figure) => {
    const [forge, repository] = [new Forge(), await newRepository()];
    const commit = forge.commit('os', { a: 'b' });
    writeDelta(forge, commit, Buffer.of(0), Array(objects).fill(commit));
    const { options, warnings } = listening({ memory: '60MiB' });
    const { targets } = await pull(repository, (await serve(forge.path)).url, ['os'], options);
    expect(targets[0]).toMatchObject({ commit, plan: { route: 'objects' } });
    expect(warnings).toEqual([expect.stringContaining(`reading its superblock needs at least ${figure} MiB`)]);
  });

  test('bags whose indexes cannot fit are passed over', async () => {
    const forge = new Forge();
    forge.commit('os', someFiles('a', 200));
    await publish(null, forge.path, [], { onDemand: false });
    const [{ url }, repository] = [await serve(forge.path), await newRepository()];
    const planWith = async (memory) =>
      (await planPull(repository, url, ['os'], { verify: false, memory })).targets[0].plan;
    expect(await planWith('57MiB')).toMatchObject({ route: 'bags' });
    expect(await planWith('56MiB')).toMatchObject({
      route: 'objects',
      reason: expect.stringMatching(/, and bags would need 57 MiB of memory$/),
    });
  });

  test('the least memory stores the very same objects as the most', async () => {
    const forge = new Forge();
    forge.commit('os', { ...someFiles('a', 3000), large: noise('large', 9 * MiB) });
    const { url } = await serve(forge.path);
    const storedWith = async (memory) => {
      const [repository, { options, warnings }] = [await newRepository(), listening({ memory })];
      await pull(repository, url, ['os'], options);
      expect(warnings).toEqual([]);
      return objectNames(repository);
    };
    expect(await storedWith('56MiB')).toEqual(await storedWith('8GiB'));
  });

  test('$CFSTORE_MEMORY is the default, and the option goes before it', async () => {
    const [forge, repository] = [new Forge(), await newRepository()];
    forge.commit('os', { a: 'b' });
    setEnv({ CFSTORE_MEMORY: '20MiB' });
    expect((await cfstore(repository, 'pull', forge.path, 'os')).stderr).toBe(
      'cfstore: any pull needs at least 56 MiB of memory, and $CFSTORE_MEMORY allows 20 MiB. Raise $CFSTORE_MEMORY.\n',
    );
    expect((await cfstore(repository, 'pull', '--memory', '64 MiB', forge.path, 'os')).status).toBe(0);
    setEnv({ CFSTORE_MEMORY: 'lots' });
    const { status, stderr } = await cfstore(repository, 'pull', forge.path, 'os');
    expect([status, stderr]).toEqual([2, expect.stringContaining('$CFSTORE_MEMORY is "lots", which is not a size')]);
  });
});
