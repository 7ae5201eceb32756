/* The readers that take values in any order, or of any type. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import { ImageView } from '../../src/formats/erofs/image-view.js';
import { isWhiteout } from '../../src/formats/erofs/overlay.js';
import { readImage } from '../../src/formats/erofs/reader.js';
import { plainValue } from '../../src/formats/gvariant/plain.js';
import { imageFromDump, pull, readCommitMetadata } from '../../src/index.js';
import { expectTypedErrors } from '../support/damage.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { randomDump } from '../support/random-images.js';
import { cfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';

const SEED = process.env.SEED ?? 'view';

test('each path of an image is found as a walk finds it, and damage gives only typed errors', () => {
  for (let round = 0; round < 10; round++) {
    const { bytes } = imageFromDump(randomDump(`${SEED} ${round}`));
    const [view, items] = [new ImageView(bytes), [...readImage(bytes)].reverse()];
    for (const { path, node } of items.filter((item) => !isWhiteout(item.node))) {
      const { xattrs, ...rest } = node;
      expect(view.node(view.findNid(path))).toMatchObject({ ...rest, xattrs: expect.arrayContaining(xattrs) });
      expect(view.findNid(`${path}/absent name`)).toBeUndefined();
    }
    const findAll = (copy) => {
      const damaged = new ImageView(copy);
      for (const { path } of items.slice(0, 50)) damaged.node(damaged.findNid(path) ?? damaged.root);
    };
    expectTypedErrors(bytes, findAll, { numRuns: 60, positions: fc.nat(Math.min(bytes.length - 1, 3000)) });
  }
});

test('show --metadata gives the values that ostree was given', async (context) => {
  needs(context, 'ostree');
  const [source, repository] = [ostreeRepository(), await newRepository()];
  const values = {
    "'two\\nlines'": 'two\nlines',
    true: true,
    "['a', 'b']": ['a', 'b'],
    'int16 -2': -2,
    'uint64 5': 5,
    'uint64 18446744073709551615': '18446744073709551615',
    1.5: 1.5,
    '[byte 1, 255]': '01ff',
    "(1, 'a', (), byte 7)": [1, 'a', [], 7],
    "{'k': <{'n': <uint32 9>}>, '__proto__': <'v'>}": JSON.parse('{"k": {"n": 9}, "__proto__": "v"}'),
    "[just 'a', nothing]": ['a', null],
    '[just 3, nothing]': [3, null],
  };
  source.commit('os', writeTree({}), ...Object.keys(values).map((text, index) => `--add-metadata=key${index}=${text}`));
  await pull(repository, source.path, ['os']);
  const keys = Object.keys(values).map((_, index) => `key${index}`);
  expect(await Promise.all(keys.map((key) => readCommitMetadata(repository, 'os', key, { byteswap: false })))).toEqual(
    Object.values(values),
  );
  const shown = (key) => cfstore(repository, 'show', 'os', '--metadata', key);
  expect((await shown(keys[Object.values(values).indexOf('two\nlines')])).stdout).toBe('two\nlines\n');
  const number = keys[Object.values(values).indexOf(-2)];
  expect(`int16 ${(await shown(number)).stdout.trim()}`).toBe(
    source.ostree('show', `--print-metadata-key=${number}`, 'os'),
  );
  expect((await shown('ostree.ref-binding')).stdout).toBe('["os"]\n');
  expect(await shown('ostree.ref-bindng')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/Did you mean "ostree.ref-binding"/),
  });
});

test('any type with any bytes gives a value or a typed error', () => {
  const outcomes = new Set();
  const signatures = fc.string({ unit: fc.constantFrom(...'aa(){}mvvsybtu'), maxLength: 6 });
  const attempt = (signature, bytes) => {
    try {
      outcomes.add(JSON.stringify(plainValue({ signature, bytes: Buffer.from(bytes) }, false)) && 'value');
    } catch (error) {
      if (!(error instanceof CfstoreError)) throw error;
      outcomes.add('error');
    }
  };
  fc.assert(fc.property(signatures, fc.array(fc.constantFrom(0, 1, 2, 8, 97, 118), { maxLength: 16 }), attempt), {
    numRuns: 20_000,
  });
  expect([...outcomes].sort()).toEqual(['error', 'value']);
  expect(() => plainValue({ signature: 'v', bytes: Buffer.from(`\x01\0y${'\0v'.repeat(100_000)}`) }, false)).toThrow(
    /nested too deeply/,
  );
});
