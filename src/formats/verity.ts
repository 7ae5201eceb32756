/*
 * The fs-verity digest, with 4096-byte blocks and no salt: the hash of this 256-byte descriptor.
 *
 *   0  version 1    1  algorithm id    2  log2 of the block size    8  u64 file size    16  Merkle root
 */
import { sha256, sha512 } from '@noble/hashes/sha2.js';
import { writeUint64 } from './bytes.js';
import { ALGORITHM_ID, type Algorithm, DIGEST_SIZE, type VerityDigest } from './ids.js';

const BLOCK = 4096;

/** In plain TypeScript, with no native code. The store itself uses a faster version, tested against this one. */
export function computeVerityDigest(data: Uint8Array, algorithm: Algorithm = 'sha256'): VerityDigest {
  const hash = algorithm === 'sha256' ? sha256 : sha512;
  const size = DIGEST_SIZE[algorithm];

  const hashBlocks = (level: Uint8Array): Uint8Array => {
    const hashes = new Uint8Array(Math.ceil(level.length / BLOCK) * size);
    const block = new Uint8Array(BLOCK);
    for (let index = 0; index * BLOCK < level.length; index++) {
      block.fill(0).set(level.subarray(index * BLOCK, (index + 1) * BLOCK));
      hashes.set(hash(block), index * size);
    }
    return hashes;
  };
  let root = hashBlocks(data);
  while (root.length > size) root = hashBlocks(root);

  const descriptor = Buffer.alloc(256);
  descriptor.set([1, ALGORITHM_ID[algorithm], Math.log2(BLOCK)]);
  writeUint64(descriptor, 8, data.length);
  descriptor.set(root, 16);
  return Buffer.from(hash(descriptor)).toString('hex') as VerityDigest;
}
