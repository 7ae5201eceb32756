import { hash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { deflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CfstoreError, computeVerityDigest } from '../../src/index.js';
import { releaseMemory } from '../../src/native/mapping.js';
import { Ingest } from '../../src/store/write/ingest.js';
import { damagedCopies } from '../support/damage.js';
import { noise } from '../support/random.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;
const header = Buffer.from('header');
const spec = (path, size, more) => ({ path, header, size, deflated: true, algorithm: 'sha256', seal: false, ...more });

/** The last `lent` bytes are not copied. */
async function feed(sink, bytes, step, lent = 0) {
  const copied = bytes.subarray(0, bytes.length - lent);
  for (let at = 0; at < copied.length; at += step) await sink.write(copied.subarray(at, at + step));
  return sink.end(lent > 0 ? bytes.subarray(-lent) : undefined);
}

test('any size, chunking and encoding gives the file and both of its plain hashes', async () => {
  const [directory, ingest] = [scratch(), new Ingest()];
  const sizes = fc.oneof(fc.nat(200), fc.nat(70_000), fc.constantFrom(2 * MiB + 1, 8 * MiB, 8 * MiB + 1));
  let serial = 0;
  const algorithms = fc.constantFrom('sha256', 'sha512');
  const property = fc.asyncProperty(
    sizes,
    fc.integer({ min: 1, max: 300 }),
    fc.boolean(),
    algorithms,
    fc.constantFrom(0, 0.3, 1),
    async (size, pieces, deflated, algorithm, lentShare) => {
      const content = Buffer.concat([noise(size, size >> 1)], size);
      const input = deflated ? deflateRawSync(content, { level: 1 }) : content;
      const path = join(directory, String(serial++));
      const result = await feed(
        ingest.open(spec(path, size, { deflated, algorithm })),
        input,
        Math.ceil(input.length / pieces),
        Math.floor(lentShare * input.length),
      );
      expect(result.checksum).toBe(hash('sha256', Buffer.concat([header, content])));
      expect(result.digest).toBe(computeVerityDigest(content, algorithm));
      expect(readFileSync(path).equals(content)).toBe(true);
    },
  );
  await fc.assert(property, { numRuns: 40 });
});

test('more files at once than the memory budget holds all arrive', async () => {
  const [directory, ingest] = [scratch(), new Ingest()];
  const content = noise('budget', 3 * MiB);
  const input = deflateRawSync(content, { level: 0 });
  const before = process.memoryUsage().arrayBuffers;
  const files = Array.from({ length: 60 }, (_, index) =>
    feed(ingest.open(spec(join(directory, `${index}`), content.length)), input, 65_536),
  );
  const digests = new Set((await Promise.all(files)).map(({ digest }) => digest));
  expect([...digests]).toEqual([computeVerityDigest(content)]);
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(90 * MiB);
});

test.each([
  ['longer than declared', deflateRawSync(Buffer.alloc(50 * MiB)), 1000, /more than the 1000 bytes/],
  ['longer than declared, streamed', deflateRawSync(Buffer.alloc(50 * MiB)), 9 * MiB, /more than the 9437184 bytes/],
  ['shorter than declared', deflateRawSync(Buffer.alloc(999)), 1000, /truncated/],
  ['cut short', deflateRawSync(noise(1, 1000)).subarray(0, 500), 1000, /truncated/],
  ['followed by more', Buffer.concat([deflateRawSync(Buffer.alloc(1000)), header]), 1000, /bytes follow/],
  ['not deflate', Buffer.alloc(100, 0xff), 1000, /does not decode/],
])('content that is %s is refused and removed', async (_, input, size, message) => {
  const path = join(scratch(), 'file');
  await expect(new Ingest().whole(spec(path, size), input)).rejects.toThrow(message);
  expect(existsSync(path)).toBe(false);
});

test('damaged deflate gives a typed error or content of the declared size', async () => {
  const ingest = new Ingest();
  const property = fc.asyncProperty(damagedCopies(deflateRawSync('abcdefgh'.repeat(16))), async (input) => {
    const outcome = await ingest.whole(spec(null, 128), input).catch((error) => error);
    expect(outcome instanceof CfstoreError || outcome.content.length === 128).toBe(true);
  });
  await fc.assert(property, { numRuns: 300 });
});

test('trimming spares the files that are on their way, and the ingest works on afterwards', async () => {
  const [directory, ingest] = [scratch(), new Ingest()];
  for (const round of [1, 2, 3]) {
    const content = noise(round, MiB);
    const input = deflateRawSync(content);
    const path = join(directory, `${round}`);
    const sink = ingest.open(spec(path, content.length));
    await sink.write(input);
    ingest.trim();
    const trimming = setInterval(() => ingest.trim());
    await sink.end().finally(() => clearInterval(trimming));
    expect(readFileSync(path).equals(content)).toBe(true);
    ingest.trim();
  }
});

test('releasing a buffer drops its pages, and touches nothing around it', () => {
  const whole = Buffer.alloc(MiB, 1);
  releaseMemory(whole.subarray(100, 200));
  expect(whole.includes(0)).toBe(false);

  const [start, end] = [70_001, 900_001];
  releaseMemory(whole.subarray(start, end));
  expect(whole.indexOf(0)).toBeGreaterThanOrEqual(start);
  expect(whole.lastIndexOf(0)).toBeLessThan(end);
  // Pages are at most 64 KiB.
  expect(whole.subarray(start + 65_536, end - 65_536).includes(1)).toBe(false);
});

test('an empty file needs no deflate stream at all', async () => {
  expect((await new Ingest().whole(spec(null, 0), Buffer.alloc(0))).content).toEqual(Buffer.alloc(0));
});

test('an abandoned file is removed, whether or not a thread has it', async () => {
  const [directory, ingest] = [scratch(), new Ingest()];
  for (const wait of [false, true]) {
    const sink = ingest.open(spec(join(directory, `${wait}`), 9 * MiB, { deflated: false }));
    sink.write(Buffer.alloc(MiB));
    if (wait) await ingest.idle();
    sink.abort();
  }
  await ingest.idle();
  expect(readdirSync(directory)).toEqual([]);
});
