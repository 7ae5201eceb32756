/* Applies a finished part, with the code that clients use, before anyone can download it. */
import { createHash, type Hash, randomUUID } from 'node:crypto';
import { closeSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CfstoreError } from '../../errors.js';
import { EMPTY, sliceExactly } from '../../formats/bytes.js';
import { bspatch } from '../../formats/delta/bspatch.js';
import { interpretPart } from '../../formats/delta/part.js';
import type { PartHeader } from '../../formats/delta/superblock.js';
import { xzUnpackedSize } from '../../formats/delta/xz.js';
import { type Checksum, checksumOf } from '../../formats/ids.js';
import { MAX_XZ_MEMORY } from '../../formats/limits.js';
import { encodeHashedHeader } from '../../formats/ostree/file.js';
import { xzDecode } from '../../native/compression.js';
import type { FileReader } from '../readers.js';

async function unpack(file: Buffer, signal: AbortSignal): Promise<Buffer> {
  const path = join(tmpdir(), `cfstore-part-${randomUUID()}`);
  const inputFd = openSync(path, 'wx+', 0o600);
  try {
    rmSync(path);
    writeFileSync(inputFd, file);
    const output = Buffer.allocUnsafeSlow(xzUnpackedSize(file.subarray(1)));
    await xzDecode({ inputFd, offset: 1, output, size: output.length, memoryLimit: MAX_XZ_MEMORY, signal });
    return output;
  } finally {
    closeSync(inputFd);
  }
}

export async function tryPart(
  file: Buffer,
  header: PartHeader,
  reader: FileReader,
  signal: AbortSignal,
): Promise<void> {
  const window = Buffer.allocUnsafeSlow(2 ** 18);
  let source = { id: '', bytes: EMPTY };
  let open: { id: Checksum; hash: Hash } | undefined;
  const read = async (id: Checksum): Promise<Buffer> => {
    if (source.id !== id) source = { id, bytes: await reader.content(id) };
    return source.bytes;
  };
  const check = (id: Checksum | undefined, actual: string | undefined): void => {
    if (actual !== id)
      throw new CfstoreError(
        'SYSTEM',
        `the new delta makes object ${id} wrongly, so it is not published`,
        'Please report this.',
      );
  };

  for (const step of interpretPart(await unpack(file, signal), header)) {
    if (step.kind === 'metadata') check(step.id, checksumOf(step.bytes));
    else if (step.kind === 'open')
      open = { id: step.id, hash: createHash('sha256').update(encodeHashedHeader(step.header)) };
    else if (step.kind === 'close') check(open?.id, open?.hash.digest('hex'));
    else if (step.kind === 'literal') open?.hash.update(step.bytes);
    else if (step.kind === 'copy')
      open?.hash.update(sliceExactly(await read(step.source), step.offset, step.offset + step.length, 'a copy'));
    else
      for (const piece of bspatch(await read(step.source), step.patch, step.length, window)) open?.hash.update(piece);
  }
}
