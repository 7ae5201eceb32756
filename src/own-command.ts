import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require: NodeJS.Require = createRequire(import.meta.url);

/** Whether this is the release that holds Node, the command and the addon in one executable file. */
export function isSingleFile(): boolean {
  return (require('node:sea') as typeof import('node:sea')).isSea();
}

/** The path of a file in the installed npm package. */
export function packagePath(path: string): string {
  return join(dirname(require.resolve('cfstore/package.json')), path);
}

/** The program and the first arguments that run the cfstore command. */
export function ownCommand(): [program: string, ...args: string[]] {
  return isSingleFile() ? [process.execPath] : [process.execPath, packagePath('dist/bin/cfstore.cjs')];
}
