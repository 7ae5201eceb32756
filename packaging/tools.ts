import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT: string = fileURLToPath(new URL('..', import.meta.url));

interface RunOptions {
  cwd?: string;
  env?: Record<string, string>;
}

/** The output of a program that must succeed. `env` adds to the environment. */
export function run(program: string, args: string[], { cwd, env }: RunOptions = {}): string {
  return execFileSync(program, args, { cwd, env: { ...process.env, ...env }, encoding: 'utf8', stdio: 'pipe' });
}

/** Writes a file, and makes the folders on the way to it. */
export function place(path: string, content: string | Buffer, mode = 0o644): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}
