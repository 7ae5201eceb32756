import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { runGuest } from '../support/vm.js';
import { numberedFiles, site } from './site.js';

const slow = { timeout: 900_000 };

async function runUnder(context, series, count) {
  const tree = writeTree(numberedFiles(count));
  const { dest, key } = await site(tree);
  return runGuest(
    context,
    ['--module', 'fuse', series],
    'on-demand.mjs',
    dest,
    tree,
    key.base64,
    process.env.SEED ?? '1',
  );
}

test(
  'under fs-verity every byte is right through outages, kills and gc, and a changed object is refused',
  slow,
  async (context) => {
    needs(context, 'fsverity');
    const report = await runUnder(context, '6.12', 120);
    expect(report).toMatchObject({
      verity: true,
      timedOut: { code: 'EIO' },
      wrong: 0,
      absent: 0,
      problems: [],
      changed: { code: 'EIO' },
      warnings: [],
    });
    expect(report.right).toBeGreaterThanOrEqual(30);
    expect(report.measured.length).toBeGreaterThan(120);
    expect(report.measured.filter(([digest, name]) => digest !== `sha256:${name}`)).toEqual([]);
  },
);

test('Linux 6.1 is told that it is too old, and pulls first', slow, async (context) => {
  expect(await runUnder(context, '6.1', 2)).toMatchObject({
    size: 3001,
    warnings: [expect.stringMatching(/needs Linux 6.5, and this is 6.1.*; pulling it first/)],
  });
});
