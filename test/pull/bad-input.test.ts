import { appendFileSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { deflateRawSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { encodeArchiveHeader } from '../../src/formats/ostree/file.js';
import { dumpImage, fsck, getImage, listRefs, pull } from '../../src/index.js';
import { Forge, someFiles } from '../support/forge.js';
import { objectNames, rot } from '../support/inspect.js';
import { noise } from '../support/random.js';
import { run, until } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { requested, serve } from '../support/serve.js';

const unverified = { verify: false };
const content = noise('victim', 5000);
const plainHeader = (size) => encodeArchiveHeader({ size, uid: 0, gid: 0, mode: 0o100644, target: '', xattrs: [] });

/** Pulls a good version, lets `spoil` publish a bad one, and checks that pulling it changes nothing. */
async function expectRefusal(spoil, message, code = 'MALFORMED') {
  const [forge, repository] = [new Forge(), await newRepository()];
  const server = await serve(forge.path);
  forge.commit('os', { good: 'yes' });
  await pull(repository, server.url, ['os'], unverified);
  const before = [await listRefs(repository), objectNames(repository)];
  requested(server);

  forge.commit('fine', { fine: 'too' });
  spoil(forge, server);
  const error = await pull(repository, server.url, ['os', 'fine'], unverified).catch((failure) => failure);
  expect(error).toMatchObject({ name: 'CfstoreError', code, message: expect.stringMatching(message) });
  expect(error.message).not.toMatch(/\p{Cc}/u);
  expect([await listRefs(repository), objectNames(repository)]).toEqual(before);
  return server;
}

describe('a bad file is refused by its path', () => {
  test.each([
    [
      'other content',
      (path) => writeFileSync(path, Buffer.concat([plainHeader(5000), deflateRawSync(noise('x', 5000))])),
      /does not match its checksum/,
    ],
    ['another owner', (path) => rot(path, 19), /does not match its checksum/],
    ['cut in its content', (path) => truncateSync(path, 2000), /truncated/],
    ['cut in its header', (path) => truncateSync(path, 12), /truncated/],
    ['empty', (path) => truncateSync(path, 0), /truncated/],
    ['trailing bytes', (path) => appendFileSync(path, 'more'), /oversized/],
    [
      'a bomb',
      (path) => writeFileSync(path, Buffer.concat([plainHeader(5000), deflateRawSync(Buffer.alloc(2 ** 25))])),
      /more than the 5000 bytes/,
    ],
    [
      'endless empty blocks',
      (path) => writeFileSync(path, Buffer.concat([plainHeader(5000), Buffer.alloc(500_000, '000000ffff', 'hex')])),
      /oversized/,
    ],
  ])('%s', (_, harm, cause) =>
    expectRefusal(
      (forge) => {
        forge.commit('os', { usr: { bin: { ...someFiles('x', 9), victim: content } } });
        harm(forge.pathOf(forge.file(content)));
      },
      new RegExp(`cannot fetch /usr/bin/victim \\(object \\w{12}…\\): .*${cause.source}`),
    ),
  );

  test('lost by the server', () =>
    expectRefusal(
      (forge) => {
        forge.commit('os', { 'a\x1b[2J\nb': content });
        rmSync(forge.pathOf(forge.file(content)));
      },
      /cannot fetch \/a\\x1b\[2J\\x0ab \(object \w+…\): 404 from http:\S+\.filez\. The source may be mid-update/,
      'NOT_FOUND',
    ));

  test.each([
    [{ mode: 0o20644 }, /neither a file's nor a symlink's/, 'MALFORMED'],
    [{ mode: 0o120777, target: 'x'.repeat(4096) }, /target is longer than 4095/, 'LIMIT'],
    [{ xattrs: [{ name: 'user.a', value: 'x'.repeat(40_000) }] }, /an image allows 32767/, 'LIMIT'],
    [{ xattrs: [{ name: 'user.a', value: 'x'.repeat(70_000) }] }, /header is larger than the limit/, 'LIMIT'],
  ])('one that no image can hold (%#)', (fields, cause, code) =>
    expectRefusal(
      (forge) => forge.commit('os', forge.dirtree([['odd', forge.file('', fields)]])),
      new RegExp(`/odd .*${cause.source}`),
      code,
    ),
  );
});

describe('bad metadata is refused', () => {
  test.each([
    [[''], /invalid name "": it is empty/],
    [['..'], /invalid name "\.\."/],
    [['.'], /invalid name "\."/],
    [['../../etc/passwd'], /invalid name "\.\.\/\.\.\/etc\/passwd": it contains a slash/],
    [['a', 'a'], /invalid name "a": it is a duplicate/],
    [['sub'], /invalid name "sub": it is a duplicate/],
    [['x'.repeat(256)], /longer than 255 bytes/],
    [['\xff'], /not UTF-8/],
  ])('the names %j', (names, cause) =>
    expectRefusal(
      (forge) => {
        const inner = forge.dirtree(
          names.map((name) => [name, forge.file('x')]),
          [['sub', forge.tree({})]],
        );
        forge.commit('os', forge.dirtree([], [['etc', inner]]));
      },
      new RegExp(`cannot fetch /etc .*${cause.source}`),
    ),
  );

  test('a corrupt dirtree', () =>
    expectRefusal((forge) => {
      forge.commit('os', { etc: { a: 'b' } });
      rot(forge.pathOf(forge.tree({ a: 'b' }), 'dirtree'));
    }, /cannot fetch \/etc .*does not match its checksum/));

  test('a corrupt commit', () =>
    expectRefusal(
      (forge) => rot(forge.pathOf(forge.commit('os', { a: 'b' }), 'commit')),
      /cannot fetch commit \w{64}: .*checksum/,
    ));

  test('a directory listed as a file', () =>
    expectRefusal(
      (forge) => forge.commit('os', forge.dirtree([['f', forge.meta]])),
      /both as a file and as a directory/,
    ));

  test('a wrong ostree.composefs.digest.v0', () => {
    const metadata = [{ key: 'ostree.composefs.digest.v0', value: gv.toVariant(gv.bytes, Buffer.alloc(32, 0xab)) }];
    return expectRefusal(
      (forge) => forge.commit('os', { content }, { metadata }),
      /ostree.composefs.digest.v0 abababababab…, but its tree gives/,
    );
  });

  test('a damaged summary', () =>
    expectRefusal((forge) => forge.write('summary', 'nonsense'), /cannot read the summary/));
});

describe('limits', () => {
  const nest = (forge, depth, inner = forge.tree({ leaf: 'x' })) =>
    Array.from({ length: depth }).reduce((id) => forge.dirtree([], [['d', id]]), inner);
  const doubling = (forge, levels) =>
    Array.from({ length: levels }).reduce(
      (id) =>
        forge.dirtree(
          [],
          [
            ['a', id],
            ['b', id],
          ],
        ),
      forge.tree({ leaf: content }),
    );

  test.each([true, false])('metadata over 128 MiB (length announced: %s)', (announced) =>
    expectRefusal(
      (forge, server) => {
        forge.commit('os', { a: 'b' });
        server.intercept = async (path, _, response) => {
          if (!path.endsWith('.dirtree')) return false;
          response.writeHead(200, announced ? { 'content-length': 2 ** 27 + 1 } : {});
          const block = Buffer.alloc(2 ** 20);
          for (let sent = 0; sent < 130 && !response.destroyed; sent++)
            await new Promise((resolve) => response.write(block, resolve));
          return response.end();
        };
      },
      /larger than the limit of 128 MiB/,
      'LIMIT',
    ),
  );

  test('a depth of 2,048 is pulled, checked and dumped', async () => {
    const [forge, repository] = [new Forge(), await newRepository()];
    forge.commit('os', nest(forge, 2048));
    await pull(repository, forge.path, ['os']);
    expect([...dumpImage((await getImage(repository, 'os')).bytes)].at(-1)).toMatch(/^(\/d){2048}\/leaf /);
    expect((await fsck(repository)).problems).toEqual([]);
  });

  test('a depth of 2,049', () =>
    expectRefusal((forge) => forge.commit('os', nest(forge, 2049)), /deeper than the limit of 2,048/, 'LIMIT'));

  test('a depth that only a shared subtree reaches', () =>
    expectRefusal(
      (forge) => {
        const deep = nest(forge, 2000);
        forge.commit(
          'os',
          forge.dirtree(
            [],
            [
              ['a', deep],
              ['b', nest(forge, 100, deep)],
            ],
          ),
        );
      },
      /deeper than the limit/,
      'LIMIT',
    ));

  test('2^200 entries in 200 objects, before any file is fetched', async () => {
    const server = await expectRefusal(
      (forge) => forge.commit('os', doubling(forge, 200)),
      /more than the limit of 10,000,000 entries/,
      'LIMIT',
    );
    expect(requested(server, /filez/)).toEqual([]);
  });

  test('shared subtrees below the limit are expanded, and their file counts every name', async () => {
    const [forge, repository] = [new Forge(), await newRepository()];
    forge.commit('os', doubling(forge, 17));
    await pull(repository, forge.path, ['os']);
    const lines = [...dumpImage((await getImage(repository, 'os')).bytes)];
    expect(lines.length).toBe(3 * 2 ** 17 - 1);
    expect(lines.at(-1)).toMatch(/^(\/b){17}\/leaf 5000 @100644 131072 0 0 0 0.0 (\/a){17}\/leaf /);
  });
});

describe('a source that is no OSTree repository', () => {
  const attempt = async (location) => pull(await newRepository(), location, ['os'], unverified);

  test('an empty site, a directory, and a path that does not exist', async () => {
    const { url } = await serve(scratch());
    for (const location of [`${url}/pub`, scratch(), '/nonexistent']) {
      await expect(attempt(location)).rejects.toMatchObject({
        code: 'NOT_A_REPOSITORY',
        message: expect.stringContaining(location),
      });
    }
  });

  test('a mode that cannot be read that way', async () => {
    const forge = new Forge();
    forge.write('config', '[core]\nrepo_version=1\nmode=bare-split-xattrs\n');
    await expect(attempt(forge.path)).rejects.toThrow(/mode "bare-split-xattrs"/);
    await expect(attempt((await serve(forge.path)).url)).rejects.toThrow(/Only an archive repository can be served/);
  });

  test('a FIFO in place of an object does not hang', async () => {
    const forge = new Forge();
    forge.commit('os', { content });
    const path = forge.pathOf(forge.file(content));
    rmSync(path);
    run('mkfifo', path);
    await expect(attempt(forge.path)).rejects.toThrow(/is not a regular file/);
  });
});

test('an unsorted dirtree, which libostree also pulls, gives a sorted image', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('unsorted', forge.dirtree(['b', 'a'].map((name) => [name, forge.file(name)])));
  forge.commit('sorted', { a: 'a', b: 'b' });
  const { targets } = await pull(repository, forge.path, ['unsorted', 'sorted']);
  expect(targets[0].image).toBe(targets[1].image);
});

test('after a failure, the next run fetches only what is left, and trusts nothing it staged', async () => {
  const [forge, repository, files] = [new Forge(), await newRepository(), someFiles('x', 50)];
  forge.commit('os', { a: files, z: content });
  const [server, lost] = [await serve(forge.path), forge.pathOf(forge.file(content))];
  const saved = readFileSync(lost);
  rmSync(lost);
  const findStaged = () => run('find', `${repository.path}/cfstore/staging`, '-size', '300c').split('\n');
  server.intercept = (path) => lost.endsWith(path) && until(() => findStaged().length === 50).then(() => false);
  await expect(pull(repository, server.url, ['os'], unverified)).rejects.toThrow(/404/);
  const staged = findStaged();
  rot(staged[0]);

  writeFileSync(lost, saved);
  requested(server);
  await pull(repository, server.url, ['os'], unverified);
  expect(requested(server, /dirtree|dirmeta|filez/).length).toBe(2);
  expect((await fsck(repository)).problems).toEqual([]);
  expect(run('ls', `${repository.path}/cfstore/staging`)).toBe('');
});
