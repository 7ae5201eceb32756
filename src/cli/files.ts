/* Files that the command line names. */
import { createReadStream, realpathSync, statSync, writeFileSync } from 'node:fs';
import { ifPresent, withContext } from '../errors.js';
import { tooLarge } from '../formats/limits.js';
import { replaceFile } from '../store/state.js';

/** `-` is standard input. */
export async function readInput(path: string, limit: number): Promise<Buffer> {
  if (path !== '-' && statSync(path).size > limit) throw tooLarge('it', limit);
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of path === '-' ? process.stdin : createReadStream(path, { highWaterMark: 2 ** 20 })) {
    length += chunk.length;
    if (length > limit) throw tooLarge('it', limit);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** A regular file is replaced whole or not at all, which also leaves a mounted older image alone. */
export function writeOutput(path: string, bytes: Buffer): void {
  try {
    const existing = ifPresent(() => statSync(path));
    if (existing && !existing.isFile()) writeFileSync(path, bytes);
    else replaceFile(existing ? realpathSync(path) : path, bytes);
  } catch (error) {
    throw withContext(error, `cannot write ${path}`);
  }
}
