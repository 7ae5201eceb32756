/* Files that the command line names. */
import { readFileSync, realpathSync, statSync } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { CfstoreError, ifPresent, withContext } from '../errors.js';
import { tooLarge } from '../formats/limits.js';
import { MAX_TRANSFER, withDescriptor, writeAll } from '../native/files.js';
import { replaceFile } from '../store/state.js';

/** `-` is standard input. */
export async function readInput(path: string, limit: number, signal: AbortSignal | undefined): Promise<Buffer> {
  const status = path === '-' ? null : statSync(path);
  if (status && status.size > limit) throw tooLarge('it', limit);
  // Gathering chunks would hold it twice.
  if (status?.isFile() && status.size > 0) return readFileSync(path);
  const stream = path === '-' ? process.stdin : (await import('../native/streams.js')).openReadStream(path);
  const chunks: Buffer[] = [];
  let length = 0;
  try {
    for await (const chunk of signal ? addAbortSignal(signal, stream) : stream) {
      length += chunk.length;
      if (length > limit) throw tooLarge('it', limit);
      chunks.push(chunk);
    }
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  }
  return Buffer.concat(chunks);
}

interface OutputOptions {
  json?: boolean | undefined;
  signal?: AbortSignal | undefined;
}

/**
 * A regular file is replaced whole or not at all, which also leaves a mounted older image alone.
 * Returns false if the bytes went to standard output, where nothing else may then go.
 */
export async function writeOutput(path: string, bytes: Buffer, { json, signal }: OutputOptions): Promise<boolean> {
  if (path === '-' || path === '/dev/stdout') {
    if (json) throw new CfstoreError('USAGE', 'the image and --json cannot share the output', 'Give -o a file.');
    if (process.stdout.isTTY) throw new CfstoreError('USAGE', 'an image is not for a terminal', 'Redirect the output.');
    for (const piece of piecesOf(bytes)) process.stdout.write(piece);
    return false;
  }
  try {
    const existing = ifPresent(() => statSync(path));
    if (existing?.isFIFO()) {
      const { openFifoToWrite } = await import('../native/streams.js');
      await pipeline(piecesOf(bytes), await openFifoToWrite(path, signal), { signal });
    } else if (existing && !existing.isFile()) withDescriptor(path, 'w', (fd) => writeAll(fd, bytes));
    else replaceFile(existing ? realpathSync(path) : path, bytes, existing && existing.mode & 0o777);
    return true;
  } catch (error) {
    signal?.throwIfAborted();
    throw withContext(error, `cannot write ${path}`);
  }
}

function* piecesOf(bytes: Buffer): Generator<Buffer> {
  for (let at = 0; at < bytes.length; at += MAX_TRANSFER) yield bytes.subarray(at, at + MAX_TRANSFER);
}
