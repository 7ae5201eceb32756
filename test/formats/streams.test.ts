import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseKeyFile } from '../../src/formats/config/keyfile.js';
import { COMMIT_CONTENT_TYPE, encodeCommitTable, parseCommitTable } from '../../src/formats/repository/commit-table.js';
import { METADATA, ObjectTable } from '../../src/formats/repository/object-table.js';
import { encodeRepositoryMeta, parseRepositoryMeta } from '../../src/formats/repository/repository-meta.js';
import {
  encodeSplitstream,
  inlineBody,
  inlineContent,
  parseSplitstream,
} from '../../src/formats/repository/splitstream.js';
import { zstdCompress, zstdDecompress } from '../../src/native/compression.js';
import { expectTypedErrors } from '../support/damage.js';
import { needs } from '../support/needs.js';
import { objectsOf, plainCommitStream } from '../support/plain-commit.js';

const [A, B, C] = ['aa', 'bb', 'cc'].map((byte) => byte.repeat(32));
const namedRefs = new Map([
  ['z:1', B],
  ['a', C],
]);
const sample = () =>
  encodeSplitstream({ contentType: 7n, objectRefs: [A], namedRefs, ...inlineBody(Buffer.from('hello')) }, 'sha256');
const hexId = (size) =>
  fc.uint8Array({ minLength: size, maxLength: size }).map((bytes) => Buffer.from(bytes).toString('hex'));

test('a splitstream has the layout of composefs-rs, and zstd reads its sections', (context) => {
  needs(context, 'zstd');
  const bytes = sample();
  const section = (field) => bytes.subarray(bytes.readUInt32LE(32 + field), bytes.readUInt32LE(40 + field));
  const unzstd = (input) => execFileSync('zstd', ['-d'], { input }).toString('latin1');
  expect(bytes.toString('latin1', 0, 16)).toBe('SplitStream\0\0\0\x01\x0c');
  expect([16, 24, 96, 104].map((at) => bytes.readBigUInt64LE(at))).toEqual([32n, 112n, 7n, 5n]);
  expect([section(0).toString('hex'), section(16).toString('hex')]).toEqual([C + B, A]);
  expect(unzstd(section(48))).toBe('0:a\x001:z:1\0');
  expect(unzstd(section(32))).toBe(`\xfb${'\xff'.repeat(7)}hello`);
});

test('frames with no stated size, and several chunks, are read', (context) => {
  needs(context, 'zstd');
  const chunk = (text) =>
    Buffer.concat([Buffer.from(new BigInt64Array([BigInt(-text.length)]).buffer), Buffer.from(text)]);
  const body = execFileSync('zstd', ['--no-content-size'], {
    input: Buffer.concat([chunk('one '), chunk('x'.repeat(300_000))]),
  });
  expect(inlineContent({ body }).toString()).toBe(`one ${'x'.repeat(300_000)}`);
});

test('the older header is read', () => {
  const bytes = sample();
  const older = Buffer.concat([
    bytes.subarray(16, 32),
    Buffer.from('\0\0SplitStream\0\x01\x0c', 'latin1'),
    bytes.subarray(32),
  ]);
  expect(parseSplitstream(older, 'sha256')).toEqual(parseSplitstream(bytes, 'sha256'));
  expect(parseSplitstream(older, 'sha256').namedRefs).toEqual(namedRefs);
});

test('a stream for another algorithm, a damaged one and a zstd bomb give typed errors', () => {
  expect(() => parseSplitstream(sample(), 'sha512')).toThrow(/not for a sha512 repository/);
  expectTypedErrors(sample(), (bytes) => inlineContent(parseSplitstream(bytes, 'sha256')));
  expect(() => zstdDecompress(zstdCompress(Buffer.alloc(1001)), 1000)).toThrow(/expands past the limit/);
  expect(zstdDecompress(zstdCompress(Buffer.alloc(1000)), 1000).length).toBe(1000);
});

function encodeTable(commit, objects, algorithm) {
  const table = new ObjectTable(algorithm);
  for (const [id, object] of objects) table.put(id, METADATA, object);
  const { content, objectRefs } = encodeCommitTable(table, table.sort(table.rows()), table.rowOf(commit));
  return { content, objectRefs: table.digests.pack(objectRefs) };
}

test('commit tables round-trip, and are those of a plain encoder', () => {
  const object = fc.record({ data: fc.uint8Array().map((bytes) => Buffer.from(bytes)), digest: fc.option(hexId(64)) });
  const property = fc.property(fc.array(fc.tuple(hexId(32), object), { minLength: 1 }), (items) => {
    const [[commit], objects] = [items[0], new Map(items)];
    const { content, objectRefs } = encodeTable(commit, objects, 'sha512');
    const plain = plainCommitStream(commit, objects);
    expect([content, objectRefs.toString('hex')]).toEqual([inlineContent(plain), plain.objectRefs.join('')]);
    const parsed = parseCommitTable(content, objectRefs, 'sha512');
    expect([parsed.table.idOf(parsed.commit), objectsOf(parsed)]).toEqual([commit, objects]);
  });
  fc.assert(property);
});

test('a commit table has the layout of composefs-rs, and damage to it gives typed errors', () => {
  const objects = new Map([
    [B, { data: Buffer.from('commit...'), digest: null }],
    [A, { data: Buffer.from('file'), digest: C }],
  ]);
  const { content: table, objectRefs } = encodeTable(B, objects, 'sha256');
  const words = (at, count) => Array.from({ length: count }, (_, index) => table.readUInt32LE(at + 4 * index));
  expect([COMMIT_CONTENT_TYPE, objectRefs.toString('hex')]).toEqual([0xafe138c18c463ef1n, C]);
  expect(words(0, 2)).toEqual([1, 0]);
  expect([0xa9, 0xaa, 0xba, 0xbb, 0xff].flatMap((byte) => words(8 + 4 * byte, 1))).toEqual([0, 1, 1, 2, 2]);
  expect(table.toString('hex', 1032, 1096)).toBe(A + B);
  expect(words(1096, 6)).toEqual([0, 4, 0, 1, 9, 0xffffffff]);
  expect(table.toString('latin1', 1120)).toBe('file\0\0\0\0commit...\0\0\0\0\0\0\0');
  const positions = fc.oneof(fc.nat(7), fc.integer({ min: 1028, max: table.length - 1 }));
  expectTypedErrors(table, (bytes) => parseCommitTable(bytes, objectRefs, 'sha256'), { positions });
});

test('meta.json round-trips, and damage to it gives typed errors', () => {
  expect(parseRepositoryMeta(encodeRepositoryMeta('sha512'))).toEqual({
    algorithm: 'sha512',
    imageVersion: 1,
    unknownFeatures: [],
  });
  expectTypedErrors(encodeRepositoryMeta('sha256'), parseRepositoryMeta);
});

test('key files are read as people save them, and damage to them gives typed errors', () => {
  const text = '# note\n[remote "a"]\nurl=http://x/?a=b\ntitle=\\sone\\\\n\n';
  const expected = new Map([['remote "a"', new Map(Object.entries({ url: 'http://x/?a=b', title: ' one\\n' }))]]);
  const saved = [text, `\ufeff${text.replaceAll('\n', ' \r\n\r\n ')}`, Buffer.from(`\ufeff${text}`, 'utf16le')];
  for (const file of saved) expect(parseKeyFile(Buffer.from(file))).toEqual(expected);
  expectTypedErrors(Buffer.from(text), parseKeyFile);
});
