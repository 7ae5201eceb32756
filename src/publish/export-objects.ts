/* Writes a stored commit's objects into an archive repository. */

import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { Deflate, type DeflateOptions, deflateSync } from 'fflate';
import { withContext } from '../errors.js';
import { decodeUtf8 } from '../formats/bytes.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { MiB } from '../formats/limits.js';
import { encodeArchiveHeader, encodeHashedHeader } from '../formats/ostree/file.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { StoredFile } from '../formats/repository/stored-object.js';
import { closing } from '../native/files.js';
import { type OperationOptions, progressReporter } from '../operation.js';
import { ObjectFile } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import type { Archive } from './archive.js';
import { findMissing } from './missing-objects.js';
import { metadataBytes, rottenFile, servedPath, storeReader } from './readers.js';

const STREAM_ABOVE = 32 * MiB;

/** Stages the objects that the archive lacks, but not the commit object. Returns how many that was. */
export async function exportTree(
  repository: Repository,
  archive: Archive,
  tree: CommitTree,
  { label, bases }: { label: string; bases: readonly Checksum[] },
  options: OperationOptions,
): Promise<number> {
  const missing = await findMissing(archive, tree, bases);
  const reader = storeReader(repository, [tree]);
  const settings = deflateSettings(archive);
  const progress = progressReporter(options, label, 'objects');

  for (const [index, object] of missing.entries()) {
    const { id, type, path } = object;
    const write = async (fd: number): Promise<void> => {
      if (type !== 'file') {
        writeFileSync(fd, metadataBytes(tree, id));
        return;
      }
      const file = tree.file(tree.table.rowOf(id));
      writeFileSync(fd, encodeArchiveHeader(file));
      if (file.size > STREAM_ABOVE && file.digest) {
        await deflateLarge(repository, id, file, fd, settings, options.signal);
        return;
      }
      // A symlink has no content, but reading it checks its header.
      const content = await reader.content(id);
      if (!file.target) writeFileSync(fd, deflateSync(content, settings));
    };
    try {
      await archive.putWith(servedPath(object), write);
    } catch (error) {
      throw withContext(error, `cannot publish ${decodeUtf8(path) || '/'}`);
    }
    progress(index + 1, missing.length);
    await setImmediate();
    options.signal?.throwIfAborted();
  }
  return missing.length;
}

/** libostree takes `[archive] zlib-level` to the nearest of 1 to 9. */
function deflateSettings({ config }: Archive): DeflateOptions {
  const level = Number.parseInt(config.get('archive')?.get('zlib-level') ?? '', 10);
  return Number.isNaN(level) ? {} : { level: Math.min(9, Math.max(1, level)) as 1 };
}

/** It yields between chunks, since a file of gigabytes takes minutes. */
async function deflateLarge(
  repository: Repository,
  id: Checksum,
  file: StoredFile,
  output: number,
  settings: DeflateOptions,
  signal: AbortSignal | undefined,
): Promise<void> {
  const hash = createHash('sha256').update(encodeHashedHeader(file));
  const deflater = new Deflate(settings, (piece: Uint8Array): void => writeFileSync(output, piece));
  await closing(new ObjectFile(repository, file.digest as VerityDigest), async (object) => {
    for (const chunk of object.chunks()) {
      hash.update(chunk);
      deflater.push(chunk, chunk.length === 0);
      await setImmediate();
      signal?.throwIfAborted();
    }
  });
  if (hash.digest('hex') !== id) throw rottenFile(id);
}
