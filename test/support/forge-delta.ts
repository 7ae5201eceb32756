/* Writes static deltas from given operations, valid or not. */

import { readFileSync } from 'node:fs';
import { encodeVarint } from '../../src/formats/bytes.js';
import { deltaDirectory } from '../../src/formats/delta/names.js';
import { partCodec } from '../../src/formats/delta/part.js';
import { superblockCodec } from '../../src/formats/delta/superblock.js';
import { encode } from '../../src/formats/gvariant/codecs.js';
import { checksumOf } from '../../src/formats/ids.js';

/** `operations` mixes opcodes, as letters, with their operands. Mode 0 is a plain file's, and mode 1 a symlink's. */
export function partBody(blob, operations) {
  const modes = [0o100644, 0o120777].map((mode) => ({ uid: 0, gid: 0, mode }));
  const bytes = operations.flatMap((item) => (typeof item === 'string' ? item.charCodeAt(0) : encodeVarint(item)));
  return encode(partCodec, {
    modes,
    xattrs: [Buffer.alloc(0)],
    blob: Buffer.from(blob),
    operations: Buffer.from(bytes),
  });
}

/** A delta from scratch with one part, whose file is given whole, that claims to make these files. */
export function writeDelta(forge, to, file, ids, contentSize = 10 ** 7) {
  const objects = Buffer.from(ids.map((id) => `01${id}`).join(''), 'hex');
  const part = {
    version: 0,
    checksum: checksumOf(file),
    size: BigInt(file.length),
    contentSize: BigInt(contentSize),
    objects,
  };
  const commit = readFileSync(forge.pathOf(to, 'commit'));
  const superblock = {
    metadata: [],
    timestamp: 0n,
    from: null,
    to,
    commit,
    prerequisites: Buffer.alloc(0),
    parts: [part],
    fallbacks: [],
  };
  const directory = deltaDirectory({ from: null, to });
  forge.write(`${directory}/superblock`, encode(superblockCodec, superblock));
  forge.write(`${directory}/0`, file);
}
