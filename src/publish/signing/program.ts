/* Runs a program that signs. It may wait for a passphrase or a smart card, so an abort ends it. */
import { spawn } from 'node:child_process';
import type { Writable } from 'node:stream';
import { MiB } from '../../formats/limits.js';

/** Far more than a signature, or a public key with all its certifications. */
const MAX_OUTPUT = 32 * MiB;

export interface ProgramInput {
  /** Bytes to pipe in, or an open file. */
  input: Buffer | number;
  /** Goes to descriptor 3, where no list of processes shows it. */
  secret?: string | undefined;
  signal: AbortSignal | undefined;
}

/** `failure` is null if it succeeded, and otherwise its last words. It rejects if the program cannot be started. */
export function runProgram(
  [program, ...args]: [string, ...string[]],
  { input, secret, signal }: ProgramInput,
): Promise<{ output: Buffer; failure: string | null }> {
  return new Promise((resolve, reject) => {
    const stdin = typeof input === 'number' ? input : 'pipe';
    const child = spawn(program, args, {
      signal,
      stdio: [stdin, 'pipe', 'pipe', secret === undefined ? 'ignore' : 'pipe'],
    });
    const chunks: Buffer[] = [];
    let [length, said] = [0, ''];
    child.stdout?.on('data', (chunk: Buffer) => {
      length += chunk.length;
      if (length > MAX_OUTPUT) child.stdout?.destroy();
      else chunks.push(chunk);
    });
    child.stderr?.on('data', (chunk: Buffer) => {
      said = (said + chunk).slice(-1000);
    });
    // One that stops reading says why as it ends.
    child.stdin?.on('error', () => {}).end(input);
    (child.stdio[3] as Writable | null)?.on('error', () => {}).end(`${secret}\n`);
    child.on('error', (error) => {
      // What a shell has started may outlive it, and hold these open.
      for (const stream of child.stdio) stream?.destroy();
      reject(signal?.aborted ? signal.reason : error);
    });
    child.on('close', (status, killer) => {
      const lastWords = said.trim().split('\n').at(-1) || `it ended with ${killer ?? `status ${status}`}`;
      resolve({ output: Buffer.concat(chunks), failure: status === 0 ? null : lastWords });
    });
  });
}
