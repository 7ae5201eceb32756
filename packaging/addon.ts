import { join } from 'node:path';
import { nodeFor, OLDEST_GLIBC, type Target, toolFor } from './targets.js';
import { ROOT, run } from './tools.js';

/** Where the addon lies within the npm package. */
export function addonPath(target: Target): string {
  return `native-shims/build/shims-${target.arch}.node`;
}

export function setupRootPath(target: Target): string {
  return `setup-root/build/setup-root-${target.arch}`;
}

/** Compiles the initramfs's program into an unpacked npm package. */
export function compileSetupRoot(target: Target, npmTree: string): void {
  const env = { CC: toolFor(target, 'gcc'), CFLAGS: '-Werror' };
  run('sh', [`${ROOT}setup-root/build.sh`, join(npmTree, setupRootPath(target))], { env });
}

/** Compiles the addon into an unpacked npm package. It fails if this machine's glibc has left a mark that is too new. */
export function compileAddon(target: Target, npmTree: string): void {
  const addon = join(npmTree, addonPath(target));
  const env = { CC: toolFor(target, 'gcc'), CFLAGS: '-Werror -s', NODE_HEADERS: `${nodeFor(target)}/include/node` };
  run('sh', [`${ROOT}native-shims/build.sh`, addon], { env });
  for (const [, version = ''] of run('readelf', ['--version-info', addon]).matchAll(/Name: GLIBC_(\S+)/g)) {
    if (version.localeCompare(OLDEST_GLIBC, 'en', { numeric: true }) > 0)
      throw new Error(`the addon needs GLIBC_${version}, which ${OLDEST_GLIBC} lacks. Build it on Debian 12.`);
  }
}
