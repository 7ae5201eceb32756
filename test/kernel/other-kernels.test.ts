import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';
import { runGuest } from '../support/vm.js';

const slow = { timeout: 900_000 };

test(
  'with fs-verity, every object is sealed under its name, and the kernel refuses a swapped one',
  slow,
  async (context) => {
    needs(context, 'fsverity');
    const many = new Forge();
    many.commit('many', someFiles('f', 150, 20_000));
    const report = await runGuest(context, '6.12', 'verity.mjs', join(unpackSigned(), 'repo'), many.path);
    const expectSealed = (measured, algorithm, atLeast) => {
      expect(measured.length).toBeGreaterThanOrEqual(atLeast);
      expect(measured.filter(([digest, name]) => digest !== `${algorithm}:${name}`)).toEqual([]);
    };

    for (const algorithm of ['sha256', 'sha512']) {
      expectSealed(report[algorithm].measured, algorithm, 20);
      expect(report[algorithm]).toMatchObject({
        sealed: true,
        enforced: true,
        swapped: { code: 'EIO' },
        neighbour: 5000,
        damagedPaths: ['/usr/bin/su'],
        refetched: [1, 1],
        problemsAfter: [],
      });
    }
    expect(report.sha256.image).toBe(SIGNED_VERSIONS[1].store);
    expect(report.off).toMatchObject({
      sealed: false,
      measuring: { message: expect.stringMatching(/No data available/) },
    });
    expect(report.spawning.children).toBeGreaterThan(0);
    expectSealed(report.spawning.measured, 'sha256', 150);
  },
);

test(
  'Linux 6.1 mounts through a loop device and an ordinary layer, and never drops verity silently',
  slow,
  async (context) => {
    expect(await runGuest(context, '6.1', 'old-kernel.mjs', join(unpackSigned(), 'repo'))).toMatchObject({
      refusal: { code: 'UNSUPPORTED', message: expect.stringMatching(/6\.6 or later, or pass `requireVerity: false`/) },
      result: { loopDevice: true, dataOnlyLayer: false, verity: false },
      names: ['bin', 'etc', 'usr', 'var'],
      size: 5000,
      replaced: { atomic: false },
      mounts: ['composefs'],
    });
  },
);

test('a rotten block in a sealed repository is reported as damage, or done without', slow, async (context) => {
  needs(context, 'filefrag');
  const refused = { code: 'DAMAGED', message: expect.stringMatching(/is unreadable/) };
  expect(await runGuest(context, '6.12', 'rot.mjs')).toEqual({
    cat: refused,
    publish: refused,
    updateCache: null,
    pull: null,
    warnings: [expect.stringMatching(/rebuilding the cache/), expect.stringMatching(/source file .* is unreadable/)],
  });
});

test('what the kernel does not check, or does by another default, harms no file', slow, async (context) => {
  needs(context, 'mkfs.btrfs');
  expect(await runGuest(context, ['--module', 'btrfs', '6.12'], 'defaults.mjs')).toEqual({
    reflinked: { code: 'DAMAGED', message: expect.stringMatching(/"\/f": object .* is unreadable/) },
    left: false,
    neighbour: '',
    replaced: true,
    checks: [false, true, true],
    status: [
      { verity: true, writable: true },
      { verity: true, writable: false },
    ],
    mounts: ['composefs', 'composefs'],
  });
});
