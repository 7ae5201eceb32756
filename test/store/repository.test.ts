import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { gc, initRepository, listRefs, openRepository, pull, revParse, tag, untag } from '../../src/index.js';
import { withLock } from '../../src/store/lock.js';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';

describe('init', () => {
  test('writes what cfsctl does, and nothing else', async () => {
    const { path } = await newRepository({ algorithm: 'sha512' });
    expect(readdirSync(path)).toEqual(['meta.json']);
    expect(statSync(path).mode & 0o777).toBe(0o700);
    expect(readFileSync(join(path, 'meta.json'), 'utf8')).toBe(`{
  "version": 1,
  "algorithm": "fsverity-sha512-12",
  "features": {
    "compatible": [],
    "read-only-compatible": [
      "v1_erofs"
    ],
    "incompatible": []
  },
  "erofs_formats": {
    "default": 1
  }
}
`);
  });

  test('may be repeated or raced, but cannot change a repository', async () => {
    const path = join(scratch(), 'a/b');
    const results = await Promise.all([1, 2, 3].map(() => initRepository(path, { verity: 'off' })));
    expect(results.filter(({ created }) => created).length).toBe(1);
    await expect(initRepository(path, { algorithm: 'sha512' })).rejects.toThrow(/uses sha256/);
    await expect(initRepository(path, { verity: 'require' })).rejects.toThrow(/does not use fs-verity/);
  });

  test('refuses a directory that holds something else, such as an OSTree repository', async () => {
    await expect(initRepository(new Forge().path)).rejects.toMatchObject({ code: 'NOT_A_REPOSITORY' });
  });

  test('on a filesystem without fs-verity, auto does without and require says how to get it', async () => {
    const path = `/dev/shm/cfstore-test-${process.pid}`;
    onTestFinished(() => start('rm', ['-rf', path]).done);
    await expect(initRepository(path, { verity: 'require' })).rejects.toThrow(/tune2fs -O verity/);
    expect((await initRepository(path)).repository.sealed).toBe(false);
  });

  test('a newer or unknown repository is refused by name', async () => {
    const { path } = await newRepository();
    const meta = JSON.parse(readFileSync(join(path, 'meta.json'), 'utf8'));
    for (const [change, message] of [
      [{ version: 2 }, /repository version 2/],
      [{ algorithm: 'fsverity-md5-12' }, /fsverity-md5-12/],
      [{ features: { incompatible: ['wings'] } }, /the feature "wings"/],
    ]) {
      writeFileSync(join(path, 'meta.json'), JSON.stringify({ ...meta, ...change }));
      expect(() => openRepository(path)).toThrow(message);
    }
  });
});

describe('refs', () => {
  async function withHistory() {
    const [forge, repository] = [new Forge(), await newRepository()];
    const first = forge.commit(null, { a: '1' });
    const second = forge.commit('os/base', { a: '2' }, { parent: first });
    await pull(repository, forge.path, ['os/base'], { depth: 1 });
    return { repository, first, second };
  }

  test('are the links that cfsctl expects', async () => {
    const { repository, second } = await withHistory();
    expect(readlinkSync(join(repository.path, 'streams/refs/ostree/os%2Fbase'))).toBe(`../../ostree-commit-${second}`);
    expect(readlinkSync(join(repository.path, `streams/ostree-commit-${second}`))).toMatch(
      /^\.\.\/objects\/\w\w\/\w{62}$/,
    );
    expect(readlinkSync(join(repository.path, 'streams/refs/caches/ostree'))).toMatch(
      /^\.\.\/\.\.\/ostree-cache-\w{64}$/,
    );
  });

  test('revisions are refs, ids, prefixes and parents', async () => {
    const { repository, first, second } = await withHistory();
    const resolved = ['os/base', second, second.slice(0, 6).toUpperCase(), 'os/base^'].map((name) =>
      revParse(repository, name),
    );
    expect(await Promise.all(resolved)).toEqual([second, second, second, first]);
    await expect(revParse(repository, 'os/base^^')).rejects.toThrow(/has no parent/);
    await expect(revParse(repository, 'os/bsae')).rejects.toThrow(/Did you mean "os\/base"/);
    await expect(revParse(repository, '0'.repeat(64))).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });

  test('a bare name finds the one remote that has it', async () => {
    const { repository, first } = await withHistory();
    await tag(repository, first, 'one:app');
    expect(await revParse(repository, 'app')).toBe(first);
    await tag(repository, first, 'two:app');
    await expect(revParse(repository, 'app')).rejects.toMatchObject({ code: 'AMBIGUOUS' });
  });

  test('tag makes and moves, untag removes, and bad names are refused', async () => {
    const { repository, first, second } = await withHistory();
    await tag(repository, second, 'os');
    await tag(repository, 'os/base^', 'os');
    await untag(repository, 'os/base');
    expect(await listRefs(repository)).toEqual([{ name: 'os', commit: first }]);
    for (const name of ['../x', '', 'a b', first])
      await expect(tag(repository, 'os', name)).rejects.toMatchObject({ code: 'USAGE' });
    await expect(tag(repository, 'os', 'x'.repeat(256))).rejects.toMatchObject({ code: 'LIMIT' });
    await expect(untag(repository, '../../../meta.json')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });
});

describe('the lock', () => {
  async function holdWithFlock(mode, { path }) {
    const holder = spawn('flock', [mode, path, '-c', 'echo held; cat']);
    onTestFinished(() => holder.stdin.end());
    await once(holder.stdout, 'data');
    return () => holder.stdin.end();
  }

  test('gc waits for a shared holder, and says so; a dry run and readers do not', async (context) => {
    needs(context, 'flock');
    const repository = await newRepository();
    const release = await holdWithFlock('--shared', repository);
    await listRefs(repository, { lockTimeout: 0 });
    await gc(repository, { dryRun: true, lockTimeout: 0 });
    await expect(gc(repository, { lockTimeout: 0.05 })).rejects.toMatchObject({ code: 'LOCKED' });
    const messages = [];
    await gc(repository, { onEvent: ({ message }) => messages.push(message) && release() });
    expect(messages).toEqual([expect.stringMatching(/^waiting for the lock/)]);
  });

  test('readers wait for an exclusive holder, and can be aborted', async (context) => {
    needs(context, 'flock');
    const repository = await newRepository();
    await holdWithFlock('--exclusive', repository);
    await expect(listRefs(repository, { signal: AbortSignal.timeout(50) })).rejects.toMatchObject({
      name: 'TimeoutError',
    });
  });

  test('other programs see it, and an idle handle does not hold it', async (context) => {
    needs(context, 'flock');
    const repository = await newRepository();
    const tryExclusive = async () => (await start('flock', ['--nonblock', repository.path, 'true']).done).status;
    expect(await withLock(repository, 'shared', {}, tryExclusive)).toBe(1);
    expect(await tryExclusive()).toBe(0);
  });
});
