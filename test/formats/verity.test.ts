import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { computeVerityDigest } from '../../src/formats/verity.js';
import { hashFiles, verityDigest } from '../../src/native/hashing.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test.for([
  ['sha256', 128],
  ['sha512', 64],
])('%s digests equal "fsverity digest" at every size boundary', async ([algorithm, perBlock], context) => {
  needs(context, 'fsverity');
  // Where inlining ends, where a block does, and where the Merkle tree gains its second and third level.
  const boundaries = [1, 64, 128, 4096, 2 * 4096, perBlock * 4096, 2 * perBlock * 4096, perBlock * perBlock * 4096];
  const data = noise(algorithm, boundaries.at(-1) + 1);
  const path = join(scratch(), 'file');
  for (const size of boundaries.flatMap((boundary) => [boundary - 1, boundary, boundary + 1])) {
    const bytes = data.subarray(0, size);
    writeFileSync(path, bytes);
    const expected = run('fsverity', 'digest', '--compact', `--hash-alg=${algorithm}`, path);
    expect(verityDigest(bytes, algorithm), `native, ${size} bytes`).toBe(expected);
    expect((await hashFiles([{ path }], algorithm))[0].digest, `from a file, ${size} bytes`).toBe(expected);
    expect(computeVerityDigest(bytes, algorithm), `plain, ${size} bytes`).toBe(expected);
  }
});
