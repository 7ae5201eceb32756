import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseSuperblock } from '../../src/formats/delta/superblock.js';
import { SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

test('a superblock whose commit is not the one that it names is refused, since signatures are checked for that name', () => {
  const file = readFileSync(join(unpackSigned(), 'offline/scratch-to-1.delta'));
  const { to, commit } = parseSuperblock(file);
  expect(to).toBe(SIGNED_VERSIONS[0].commit);
  // A view of the file.
  commit[commit.length >> 1] ^= 1;
  expect(() => parseSuperblock(file)).toThrow(/the commit in it is not the one it leads to/);
});
