import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { checksumOf } from '../../src/formats/ids.js';
import { commitCodec, parseCommit, promisedImageDigest } from '../../src/formats/ostree/commit.js';
import { attributesCodec, dirtreeCodec, parseDirmeta } from '../../src/formats/ostree/directory.js';
import { sizeField, xattrsField } from '../../src/formats/ostree/fields.js';
import {
  archiveHeaderLength,
  checkFileHeader,
  encodeArchiveHeader,
  encodeHashedHeader,
  parseArchiveHeader,
} from '../../src/formats/ostree/file.js';
import { isRef, isRefspec, ostreeObjectPath } from '../../src/formats/ostree/names.js';
import { parseSummary, summaryCodec } from '../../src/formats/ostree/summary.js';
import { fileChecksum } from '../../src/formats/repository/stored-object.js';
import { damagedCopies, expectTypedErrors } from '../support/damage.js';
import { readDirtree } from '../support/inspect.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const plain = { size: 0, uid: 0, gid: 0, mode: 0o100644, target: '', xattrs: [] };

test('checksums are those that libostree computes', () => {
  const rootTree = checksumOf(gv.encode(dirtreeCodec, { files: [], directories: [] }));
  const rootMeta = checksumOf(gv.encode(attributesCodec, { ...plain, mode: 0o40755 }));
  const commit = {
    metadata: [],
    parent: null,
    related: Buffer.alloc(0),
    subject: '',
    body: '',
    timestamp: 1_700_000_000n,
  };
  expect([
    rootTree,
    rootMeta,
    fileChecksum(plain, Buffer.alloc(0)),
    fileChecksum(plain, Buffer.from('hi\n')),
    fileChecksum({ ...plain, mode: 0o120777, target: 'hello' }, Buffer.alloc(0)),
    checksumOf(gv.encode(commitCodec, { ...commit, rootTree, rootMeta })),
  ]).toEqual([
    '6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d',
    '446a0ef11b7cc167f3b603e585c7eeeeb675faa412d5ec73f62988eb0b6c5488',
    'cc700d46f407c6c5ab2d5dde474366a928b7398277e61162e7f8ec06f469f07e',
    'fbf7cf77a1b50d9f074cb6e9ef6ddb65b6532ea89e4f4ca1b07a05b4cd1be259',
    '73baaba0102e9154b8522687d33eedb8ed1bc78eadb82428b2616144ec502934',
    '6623bc54cfb016fa4fdad453a2705a1819cd5b353f9ef16d23ae10aab980abf5',
  ]);
});

test('objects that libostree wrote parse and round-trip, and damage to them gives typed errors', () => {
  const read = (path) => readFileSync(join(unpackSigned(), 'repo', path));
  const [first, second] = SIGNED_VERSIONS;
  const commitBytes = read(ostreeObjectPath(second.commit, 'commit'));
  const commit = parseCommit(commitBytes);
  expect(commit.parent).toBe(first.commit);
  expect(promisedImageDigest(commit)).toBe(second.ostree);
  expect(gv.encode(commitCodec, commit)).toEqual(commitBytes);

  const dirtree = read(ostreeObjectPath(commit.rootTree, 'dirtree'));
  expect(readDirtree(dirtree).map(({ name }) => name)).toEqual(['bin', 'etc', 'usr', 'var']);
  const dirmeta = read(ostreeObjectPath(commit.rootMeta, 'dirmeta'));
  expect(parseDirmeta(dirmeta).xattrs).toEqual([{ name: 'security.selinux', value: 'system_u:object_r:root_t:s0\0' }]);
  const summary = read('summary');
  expect(parseSummary(summary).refs[0]).toMatchObject({
    name: SIGNED_REF,
    head: { commit: second.commit, size: BigInt(commitBytes.length) },
  });
  expect(gv.encode(summaryCodec, parseSummary(summary))).toEqual(summary);

  expectTypedErrors(commitBytes, (bytes) => promisedImageDigest(parseCommit(bytes)));
  expectTypedErrors(dirtree, readDirtree);
  expectTypedErrors(dirmeta, parseDirmeta);
  expectTypedErrors(summary, parseSummary);
});

describe('file headers, against the general GVariant codec', () => {
  const word = gv.uint32be;
  const fields = { uid: word, gid: word, mode: word, rdev: word, target: gv.rawString, xattrs: xattrsField };
  const [hashed, archive] = [gv.struct(fields), gv.struct({ size: sizeField, ...fields })];
  const framed = (codec, header) => {
    const body = gv.encode(codec, { ...header, rdev: 0 });
    const prefix = Buffer.alloc(8);
    prefix.writeUInt32BE(body.length);
    return Buffer.concat([prefix, body]);
  };

  test('are written alike, on both sides of each offset width, and read back', () => {
    const value = fc.uint8Array({ maxLength: 400, size: 'max' }).map((bytes) => Buffer.from(bytes).toString('latin1'));
    const xattrs = fc.array(fc.record({ name: fc.stringMatching(/^user\.[a-z]{1,9}$/), value }), { maxLength: 4 });
    const owner = fc.nat(2 ** 32 - 1);
    const check = (chosen) => {
      const header = { ...plain, ...chosen };
      expect(encodeHashedHeader(header)).toEqual(framed(hashed, header));
      expect(encodeArchiveHeader(header)).toEqual(framed(archive, header));
      expect(parseArchiveHeader(encodeArchiveHeader(header))).toEqual(header);
    };
    fc.assert(fc.property(fc.record({ size: fc.maxSafeNat(), uid: owner, gid: owner, xattrs }), check));
    for (let length = 1; length < 300; length++) check({ mode: 0o120777, target: 't'.repeat(length) });
  });

  test.each([{}, { mode: 0o120777, target: 'to', xattrs: [{ name: 'user.a', value: 'b' }] }])(
    'are refused alike when damaged (%#)',
    (chosen) => {
      const outcome = (parse, bytes) => {
        try {
          return parse(bytes);
        } catch (error) {
          if (!(error instanceof CfstoreError)) throw error;
          return 'refused';
        }
      };
      const parsePlainly = (bytes) => {
        const length = archiveHeaderLength(bytes);
        if (length > bytes.length) return 'refused';
        const { rdev, size, ...header } = archive.read(bytes, 8, length);
        return rdev === 0 ? checkFileHeader({ ...header, size: header.mode >> 12 === 0o12 ? 0 : size }) : 'refused';
      };
      const same = (bytes) => void expect(outcome(parseArchiveHeader, bytes)).toEqual(outcome(parsePlainly, bytes));
      fc.assert(fc.property(damagedCopies(encodeArchiveHeader({ ...plain, ...chosen })), same), { numRuns: 3000 });
    },
  );
});

test('a damaged file header gives a typed error', () => {
  expectTypedErrors(encodeArchiveHeader({ ...plain, xattrs: [{ name: 'user.a', value: 'b' }] }), parseArchiveHeader);
});

test('ref names follow the rule of libostree', () => {
  expect(['a', 'os/base', 'app/org.x.Y/x86_64/1-2', '_a', 'é'].filter((name) => !isRef(name))).toEqual([]);
  expect(
    ['', '/a', 'a/', 'a//b', '..', 'a/../b', '-a', 'a b', 'a\n', 'a:b', 'a%2Fb', '0'.repeat(64)].filter(isRef),
  ).toEqual([]);
  expect(['r:a/b', ':a', 'r:', 'a/b:c', 'a:b:c'].filter(isRefspec)).toEqual(['r:a/b']);
});
