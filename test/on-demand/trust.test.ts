/* Nothing is shown that a trusted key has not vouched for, and an index that lies is caught. */
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { cacheLookup, fsck, listRefs, promote, publish, pull } from '../../src/index.js';
import { verityDigest } from '../../src/native/hashing.js';
import { ed25519Key } from '../support/ed25519.js';
import { objectNames } from '../support/inspect.js';
import { ostreeRepository } from '../support/ostree.js';
import { run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { editIndex, machine, needsOnDemand, numberedFiles, site } from './site.js';

beforeEach((context) => needsOnDemand(context));

const FILES = { ...numberedFiles(4), small: 'the inline text' };
const digestOf = (path) => Buffer.from(verityDigest(FILES[path], 'sha256'), 'hex');

function replace(content, old, next) {
  expect(content.includes(old)).toBe(true);
  content.set(Buffer.from(next), content.indexOf(old));
}

/** The start of a file's header, up to its mode. */
function headerOf(size, mode) {
  const bytes = Buffer.alloc(20);
  bytes.writeUInt32BE(size, 4);
  bytes.writeUInt32BE(mode, 16);
  return bytes;
}

const LIES = {
  digest: (content) => replace(content, digestOf('f/1'), Buffer.alloc(32, 7)),
  mode: (content) => replace(content, headerOf(3001, 0o100644), headerOf(3001, 0o104755)),
  size: (content) => replace(content, headerOf(3001, 0o100644), headerOf(2001, 0o100644)),
};

/** A remote that checks only the summary. */
async function summaryClient(origin, key) {
  const client = await machine(origin, { trust: { ed25519Key: [key.base64], verifySummary: true } });
  run('sed', '-i', 's/^sign-verify=.*/sign-verify=false/', join(client.repository.path, 'cfstore/remotes/origin.conf'));
  return client;
}

test.for(['commits', 'summaries'])(
  'a client that checks %s takes only an index that its key has signed',
  async (kind) => {
    const origin = await site(FILES);
    const newClient = () => (kind === 'commits' ? machine(origin) : summaryClient(origin, origin.key));
    expect(await (await newClient()).mount({ background: false })).toHaveProperty('onDemand');

    editIndex(origin, LIES.mode);
    const client = await newClient();
    expect(await client.mount()).toMatchObject({ image: origin.image });
    expect(client.warnings).toEqual([expect.stringMatching(/cannot use the index.*not signed; pulling it first/)]);
  },
);

test.for(Object.keys(LIES))(
  'a lie about a %s fails the open, and reaches neither the cache nor a commit',
  async (lie) => {
    const origin = await site(FILES);
    editIndex(origin, LIES[lie]);
    const client = await machine(origin, { trust: { verify: false } });
    await client.mount();
    expect(await client.read('f/1')).toBe('Input/output error');
    await until(async () => (await client.pending()).files === 3);
    expect((await client.pending()).problem).toContain('the index is wrong about file');
    expect(await client.read('f/2')).toEqual(FILES['f/2']);
    expect(await listRefs(client.repository)).toEqual([]);
    expect(objectNames(client.repository)).not.toContain(digestOf('f/1').toString('hex'));
    const id = (await origin.objectOf('f/1')).replace(/^objects|\/|\.filez/g, '');
    expect(await cacheLookup(client.repository, id)).toBeNull();

    expect((await pull(client.repository, 'origin', ['os'])).targets).toMatchObject([{ image: origin.image }]);
    expect((await fsck(client.repository)).problems).toEqual([]);
  },
);

test.for([
  ['a name', (content) => replace(content, 'small', 'smell')],
  ['an inline file', (content) => replace(content, 'the inline text', 'the inline lies')],
  ['the mode of a stored file', LIES.mode],
  ['which stored file it is', (content) => replace(content, digestOf('f/2'), digestOf('f/0'))],
])('a lie about %s is caught before the mount', async ([, lie]) => {
  const origin = await site({ 'f/0': FILES['f/0'], 'f/1': FILES['f/1'] });
  const client = await machine(origin, { trust: { verify: false } });
  await pull(client.repository, 'origin', ['os']);
  const next = await origin.release({ ...FILES, 'f/0': '' });
  editIndex({ ...origin, commit: next.commit }, lie);
  expect(await client.mount()).toMatchObject({ image: next.image });
  expect(client.warnings).toEqual([expect.stringMatching(/cannot use the index.*is wrong about.*pulling it first/)]);
});

test("a mirror's index carries the signature from upstream, and a promoted one the new key's", async (context) => {
  needsOnDemand(context, 'ostree');
  const origin = await site(FILES);
  const [copy, relay, republished] = [ostreeRepository(), await machine(origin), join(scratch(), 'mirror')];
  copy.ostree('remote', 'add', '--no-gpg-verify', 'up', `file://${origin.dest}`);
  copy.ostree('pull', '--mirror', 'up', 'os');
  await publish(null, copy.path);
  await pull(relay.repository, 'origin', ['os']);
  await publish(relay.repository, republished, [], { all: true });
  for (const path of [copy.path, republished]) {
    const client = await machine({ ...origin, server: await serve(path) });
    expect(await client.mount({ background: false })).toMatchObject({ image: origin.image, onDemand: { files: 0 } });
    expect(await client.read('f/1')).toEqual(FILES['f/1']);
  }

  const key = ed25519Key();
  await promote(origin.dest, 'os', 'stable', {
    ed25519Key: [origin.key.base64],
    ed25519Sign: [key.secret],
    allowLockout: true,
  });
  const client = await machine({ ...origin, key });
  expect(await client.mount({ background: false }, 'origin:stable')).toHaveProperty('onDemand');
});

test('a commit that is older than the last one mounted is refused, though the ref has neither', async () => {
  const origin = await site(FILES);
  await origin.release(numberedFiles(5));
  const client = await machine(origin);
  await client.mount({ background: false });
  const mountOlder = (options) => client.mount({ replace: true, ...options }, `origin:os@${origin.commit}`);
  await expect(mountOlder()).rejects.toMatchObject({ code: 'DOWNGRADE' });
  expect(await mountOlder({ allowDowngrade: true })).toMatchObject({ commit: origin.commit });
});
