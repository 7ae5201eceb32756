import { hash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatDumpLine, parseDump } from '../../src/formats/erofs/dump.js';
import { imageObjects, readImage } from '../../src/formats/erofs/reader.js';
import { writeImage } from '../../src/formats/erofs/writer.js';
import { CfstoreError, dumpImage, imageFromDump } from '../../src/index.js';
import { expectTypedErrors } from '../support/damage.js';
import { composefsDumps, needs } from '../support/needs.js';
import { randomTrees } from '../support/random-images.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const ROOT = '/ 0 40755 2 0 0 0 0.0 - - -\n';
const DIGEST = 'e4143a5705610b7ad2eb85482cfc033c7062a89b9faf9118603f592d53fd10e0';
const SAMPLE = String.raw`/ 0 40755 2 0 0 0 0.0 - - - security.selinux=s\x00
/a 0 @100644 1 0 0 0 0.0 /d/big - -
/d 0 40755 2 0 0 0 0.0 - - - trusted.overlay.opaque=y user.k=v
/d/-link 1 120777 1 0 0 0 0.0 big - -
/d/big 524289 100644 2 0 70000 0 0.0 e4/${DIGEST.slice(2)} - ${DIGEST}
/d/gone 0 20600 1 0 0 0 0.0 - - -
/hi 6 100644 1 0 0 0 1.5 - hello\n - user.k=v
`;
const build = (dump, formatVersion) => imageFromDump(Buffer.from(dump), { formatVersion }).bytes;
const dumpOf = (image) => [...dumpImage(image)].join('');

describe('the same bytes as mkcomposefs', () => {
  test.each([
    ['an empty tree', ROOT, undefined, 'c3dc5b0fc4afb0693a95e017fe5815e1f88f204d485df617541b5ea659aefb8b'],
    ['a whiteout in format 0', SAMPLE, 0, '3b45116e23595d7634e1a99665aa24e3da611c842f06c28c410625259e3531a3'],
    ['a whiteout in format 1', SAMPLE, 1, 'e0015273d026b927489c61414e33352a0f1edaf060fd25f7b7f4176c2497c90e'],
    ['a whiteout by default', SAMPLE, undefined, 'e0015273d026b927489c61414e33352a0f1edaf060fd25f7b7f4176c2497c90e'],
  ])('%s', (_, dump, version, expected) => {
    expect(hash('sha256', build(dump, version))).toBe(expected);
  });

  test("composefs's own dumps give their hashes, also after a trip through the reader", (context) => {
    const folder = composefsDumps(context);
    const names = readdirSync(folder).flatMap((name) => (name.endsWith('.sha256') ? name.slice(0, -7) : []));
    expect(names.length).toBeGreaterThanOrEqual(8);
    for (const name of names) {
      const pin = join(folder, `${name}.version`);
      const version = existsSync(pin) ? Number(readFileSync(pin, 'utf8')) : undefined;
      const image = build(readFileSync(join(folder, name.replace('_v1', ''))), version);
      expect(hash('sha256', image), name).toBe(readFileSync(join(folder, `${name}.sha256`), 'utf8').trim());
      expect(build(dumpOf(image), version).equals(image), name).toBe(true);
    }
  });

  test("composefs's invalid dumps are refused", (context) => {
    const folder = composefsDumps(context);
    const names = readdirSync(folder).filter((name) => name.startsWith('should-fail-'));
    expect(names.length).toBeGreaterThanOrEqual(11);
    for (const name of names) expect(() => build(readFileSync(join(folder, name))), name).toThrow(CfstoreError);
  });
});

describe('random trees', () => {
  // A directory's size and link count are the image's own, and xattrs come in the order it stores them.
  const line = (path, item) => {
    const isDirectory = item.mode === 0o40755;
    const xattrs = item.xattrs.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    return formatDumpLine({ path, owner: null, node: { ...item, xattrs, ...(isDirectory && { size: 0, nlink: 0 }) } });
  };
  const flatten = (item, path) => [
    line(path || '/', item),
    ...item.entries.flatMap((entry) => flatten(entry.node, `${path}/${entry.name}`)),
  ];

  test('read back as they were written, and their dumps give the same image', () => {
    const property = fc.property(randomTrees, (root) => {
      const image = writeImage(root, 1);
      expect(Array.from(readImage(image), (item) => line(item.path, item.node)).sort()).toEqual(
        flatten(root, '').sort(),
      );
      expect(build(dumpOf(image), 1).equals(image)).toBe(true);
    });
    fc.assert(property, { numRuns: 15 });
  });

  test('pass fsck.erofs', (context) => {
    needs(context, 'fsck.erofs');
    const path = join(scratch(), 'image');
    for (const root of fc.sample(randomTrees, 8)) {
      writeFileSync(path, writeImage(root, 1));
      expect(run('sh', '-c', 'fsck.erofs "$0" 2>&1', path)).toBe('');
    }
  });
});

test('the reader gives what composefs-info does, and finds the objects', () => {
  expect(dumpOf(build(SAMPLE, 0)).split('\n').slice(1)).toEqual([
    `/a 524289 100644 2 0 70000 0 0.0 e4/${DIGEST.slice(2)} - ${DIGEST}`,
    '/d 75 40755 2 0 0 0 0.0 - - - trusted.overlay.opaque=y user.k=v',
    '/d/-link 3 120777 1 0 0 0 0.0 big - -',
    `/d/big 524289 @100644 2 0 70000 0 0.0 /a - ${DIGEST}`,
    '/d/gone 0 20600 1 0 0 0 0.0 - - -',
    '/hi 6 100644 1 0 0 0 1.5 - hello\\n - user.k=v',
    '',
  ]);
  expect([...imageObjects(build(SAMPLE), 'sha256')]).toEqual([DIGEST]);
  expect([...imageObjects(build(SAMPLE), 'sha512')]).toEqual([]);
});

test('a damaged image gives a typed error', () => {
  const image = build(SAMPLE);
  const used = [...image.keys()].filter((at) => image.subarray(Math.max(0, at - 3), at + 1).some(Boolean));
  const positions = fc.nat(used.length - 1).map((index) => used[index]);
  expectTypedErrors(image, dumpOf, { positions, numRuns: 600 });
  expectTypedErrors(image, (bytes) => imageObjects(bytes, 'sha256'), { positions, numRuns: 600 });
});

test('a damaged dump gives a typed error, plain or gzipped', () => {
  expectTypedErrors(Buffer.from(SAMPLE), build);
  const expected = build(SAMPLE);
  expectTypedErrors(gzipSync(SAMPLE), (bytes) => expect(build(bytes).equals(expected)).toBe(true));
});

test.each([
  ['a byte order mark', `\ufeff${SAMPLE}`],
  ['CRLF', SAMPLE.replaceAll('\n', '\r\n')],
  ['CR alone', SAMPLE.replaceAll('\n', '\r')],
  ['blank lines and stray spaces', `\n${SAMPLE.replaceAll(' ', '  ').replaceAll('\n', ' \t\n\n ')}`],
  ['UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(SAMPLE, 'utf16le').swap16()],
  ['gzip in two members', Buffer.concat([gzipSync(SAMPLE.slice(0, 99)), gzipSync(SAMPLE.slice(99))])],
])('a dump saved with %s builds the same image', (_, dump) => {
  expect(build(dump).equals(build(SAMPLE))).toBe(true);
});

test.each([
  ['/a 0 100644 1 0 0 0 0.0 - -', /line 2: it has 10 of the 11 fields/],
  ['/x/a 0 100644 1 0 0 0 0.0 - - -', /line 2: no earlier line makes the directory/],
  ['/a 0 40755 1 0 0 0 0.0 - - -\n/a 0 40755 1 0 0 0 0.0 - - -', /line 3: "\/a" is listed twice/],
  ['/a 9 100644 1 0 0 0 0.0 - - abcd', /the digest "abcd"/],
  ['/a 9 100644 1 0 0 0 0.0 - abc -', /content is 3 bytes long, but the size is 9/],
  [`/a 5001 100644 1 0 0 0 0.0 - ${'x'.repeat(5001)} -`, /longer than 5000 bytes/],
  ['/a 9007199254740993 100644 1 0 0 0 0.0 - - -', /the size 9007199254740993 is above/],
  ['/a\\q 0 100644 1 0 0 0 0.0 - - -', /not a valid escape/],
  ['/a 0 100644 1 0 0 0 5 - - -', /not SECONDS.NANOSECONDS/],
  ['/a 0 @100644 1 0 0 0 0.0 /b - -\n/b 0 @100644 1 0 0 0 0.0 /a - -', /does not lead to a file/],
  [`/a 0 100644 1 0 0 0 0.0 - - - user.a=${'x'.repeat(32_760)}`, /an image allows 32767/],
])('a bad dump is refused with its line and cause (%#)', (lines, message) => {
  expect(() => parseDump(Buffer.from(ROOT + lines))).toThrow(message);
});
