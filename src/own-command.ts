import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

/** The program and the first arguments that run the cfstore command. */
export function ownCommand(): [program: string, ...args: string[]] {
  const root = dirname(createRequire(import.meta.url).resolve('cfstore/package.json'));
  return [process.execPath, join(root, 'dist/bin/cfstore.cjs')];
}
