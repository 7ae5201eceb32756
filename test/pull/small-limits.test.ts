/* Input exactly at one of the small limits in docs/limits.md is taken. test/corpus/ reaches the large ones. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { BAG_VERSION, BAGS_KEY, bagListPath, bagPath, encodeBag, encodeBagList } from '../../src/formats/bags.js';
import { parseMirrorList } from '../../src/formats/config/mirror-lists.js';
import { encodeRouteIndex, parseRouteIndex } from '../../src/formats/delta/routes.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { checksumOf } from '../../src/formats/ids.js';
import { signaturesIn } from '../../src/formats/ostree/signatures.js';
import { summaryCodec } from '../../src/formats/ostree/summary.js';
import { dumpImage, getImage, imageFromDump, listRefs, pull } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { noise } from '../support/random.js';
import { newRepository } from '../support/scratch.js';
import { requested, serve } from '../support/serve.js';

const numbered = (count, make) => Array.from({ length: count }, (_, index) => make(index));

test('the longest name, symlink target, xattr and ref, through 10 redirects', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const [name, target, value, ref] = ['n'.repeat(255), 't'.repeat(4095), 'v'.repeat(32_742), 'r'.repeat(255)];
  const files = [
    ['link', forge.file('', { mode: 0o120777, target })],
    [name, forge.file('', { xattrs: [{ name: 'user.a', value }] })],
  ];
  const commit = forge.commit(ref, forge.dirtree(files));
  const server = await serve(forge.path);
  server.intercept = (path, { url }, response) => {
    const hops = Number(url.split('?')[1] ?? 0);
    return hops < 10 && response.writeHead(302, { location: `/${path}?${hops + 1}` }).end();
  };
  await pull(repository, server.url, [ref], { verify: false });
  expect(await listRefs(repository)).toEqual([{ name: ref, commit }]);
  const [, link, file] = dumpImage((await getImage(repository, ref)).bytes);
  expect(link).toContain(` ${target} `);
  expect(file).toMatch(new RegExp(`^/${name} .* user.a=v{${value.length}}\n$`));
});

test('a bag of nearly 16 MiB', async () => {
  const [forge, repository, size] = [new Forge(), await newRepository(), 2 ** 18 - 1024];
  const files = numbered(64, (index) => [`f${index + 10}`, forge.file(noise(index, size))]);
  const commit = forge.commit('os', forge.dirtree(files));
  const bag = encodeBag(files.map(([, id]) => ({ id, bytes: readFileSync(forge.pathOf(id)), contentSize: size })));
  expect(bag.length / 2 ** 24).toBeGreaterThan(0.99);
  const id = checksumOf(bag);
  forge.write(bagPath(id), bag);
  const listed = { id, kind: 'files', size: bag.length, count: 64, used: Buffer.alloc(8, 0xff) };
  forge.write(bagListPath(commit), encodeBagList([listed]));
  const refs = [{ name: 'os', head: { size: 1n, commit, metadata: Buffer.alloc(0) } }];
  forge.write('summary', gv.encode(summaryCodec, { refs, metadata: [gv.entryOf(BAGS_KEY, gv.uint32be, BAG_VERSION)] }));
  const server = await serve(forge.path);
  expect((await pull(repository, server.url, ['os'], { verify: false })).targets[0].fetched.files).toBe(64);
  expect(requested(server, /filez/)).toEqual([]);
});

test('a dump line of 4 MiB, with 5,000 bytes of inline content', () => {
  const line = `/a 5000 100644 1 0 0 0 0.0 - ${'x'.repeat(5000)} -`;
  const dump = `/ 0 40755 2 0 0 0 0.0 - - -\n${line.padEnd(4 * 2 ** 20)}\n`;
  expect([...dumpImage(imageFromDump(Buffer.from(dump)).bytes)].at(-1)).toBe(`${line}\n`);
});

test('4,096 deltas in a route index, 128 signatures and 32 mirrors', () => {
  const idOf = (index) => checksumOf(Buffer.from(`${index}`));
  const deltas = numbered(4096, (index) => ({ from: idOf(index), to: idOf(index + 1), size: 1, digest: idOf(0) }));
  expect(parseRouteIndex(encodeRouteIndex(deltas))).toEqual(deltas);
  const signatures = numbered(128, (index) => Buffer.alloc(64, index));
  expect(signaturesIn([gv.entryOf('ostree.sign.ed25519', gv.array(gv.bytes), signatures)], 'ed25519')).toEqual(
    signatures,
  );
  const mirrors = numbered(33, (index) => `http://m${index}/`);
  expect(parseMirrorList(Buffer.from(mirrors.join('\n'))).map(String)).toEqual(mirrors.slice(0, 32));
});
