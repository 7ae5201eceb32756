import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { ifPresent } from './errors.js';

const require: NodeJS.Require = createRequire(import.meta.url);

/** Whether this is the release that holds Node, the command and the addon in one executable file. */
export function isSingleFile(): boolean {
  return (require('node:sea') as typeof import('node:sea')).isSea();
}

/** The path of a file in the installed npm package. */
export function packagePath(path: string): string {
  return join(dirname(require.resolve('cfstore/package.json')), path);
}

/** A file of the npm package, which the single file has as an asset of that name. Undefined if it was not built. */
export function readOwnFile(path: string): Buffer | undefined {
  if (!isSingleFile()) return ifPresent(() => readFileSync(packagePath(path)));
  return Buffer.from((require('node:sea') as typeof import('node:sea')).getRawAsset(path) as ArrayBuffer);
}

/** The program and the first arguments that run the cfstore command. */
export function ownCommand(): [program: string, ...args: string[]] {
  return isSingleFile() ? [process.execPath] : [process.execPath, packagePath('dist/bin/cfstore.cjs')];
}
