/* Other builds of the addon, and copies of the package that load them. */
import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, run } from './run.js';
import { scratch } from './scratch.js';

/** Where the library looks for the addon, from the package's root. */
export const ADDON = `native-shims/build/shims-${process.arch}.node`;

/** Compiles the addon into `output`. The flags come after the usual ones, and so override them. */
export function compileAddon(output, flags) {
  run('env', `CFLAGS=${flags.join(' ')}`, 'sh', `${ROOT}native-shims/build.sh`, output);
}

/** The root of a copy of the built package that has no addon. It loads whatever is put at `ADDON`. */
export function packageWithoutAddon() {
  const copy = scratch();
  const filter = (path) => path !== `${ROOT}native-shims/build`;
  for (const path of ['dist', 'native-shims', 'package.json'])
    cpSync(ROOT + path, join(copy, path), { recursive: true, filter });
  symlinkSync(`${ROOT}node_modules`, join(copy, 'node_modules'));
  return copy;
}
