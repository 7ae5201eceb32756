/* Files that the command line names. */
import { createReadStream, readFileSync, realpathSync, statSync } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import { CfstoreError, ifPresent, withContext } from '../errors.js';
import { tooLarge } from '../formats/limits.js';
import { withDescriptor, writeAll } from '../native/files.js';
import { replaceFile } from '../store/state.js';

/** `-` is standard input. */
export async function readInput(path: string, limit: number, signal: AbortSignal | undefined): Promise<Buffer> {
  const status = path === '-' ? null : statSync(path);
  if (status && status.size > limit) throw tooLarge('it', limit);
  // Gathering chunks would hold it twice.
  if (status?.isFile() && status.size > 0) return readFileSync(path);
  const stream = path === '-' ? process.stdin : createReadStream(path, { highWaterMark: 2 ** 20 });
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

/**
 * A regular file is replaced whole or not at all, which also leaves a mounted older image alone.
 * Returns false if the bytes went to standard output, where nothing else may then go.
 */
export function writeOutput(path: string, bytes: Buffer, { json }: { json?: boolean } = {}): boolean {
  if (path === '-' || path === '/dev/stdout') {
    if (json) throw new CfstoreError('USAGE', 'the image and --json cannot share the output', 'Give -o a file.');
    if (process.stdout.isTTY) throw new CfstoreError('USAGE', 'an image is not for a terminal', 'Redirect the output.');
    for (let at = 0; at < bytes.length; at += 2 ** 30) process.stdout.write(bytes.subarray(at, at + 2 ** 30));
    return false;
  }
  try {
    const existing = ifPresent(() => statSync(path));
    if (existing && !existing.isFile()) withDescriptor(path, 'w', (fd) => writeAll(fd, bytes));
    else replaceFile(existing ? realpathSync(path) : path, bytes, existing && existing.mode & 0o777);
    return true;
  } catch (error) {
    throw withContext(error, `cannot write ${path}`);
  }
}
