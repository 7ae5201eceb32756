import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.env.PATH += ':/usr/sbin:/sbin';

function lack(need) {
  if (need === 'root') return process.getuid() === 0 ? null : 'needs root';
  if (need === 'mount') {
    const capabilities = BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`);
    if (!((capabilities >> 21n) & 1n)) return 'needs CAP_SYS_ADMIN';
    spawnSync('modprobe', ['-qa', 'erofs', 'overlay']);
    return readFileSync('/proc/filesystems', 'utf8').includes('erofs') ? null : 'needs a kernel with EROFS';
  }
  return spawnSync('sh', ['-c', 'command -v "$0"', need]).status === 0 ? null : `needs ${need}`;
}

/** Skips the test unless it has these programs, and 'root' or 'mount' if named. In CI it fails instead. */
export function needs(context, ...wanted) {
  const reason = wanted.map(lack).find(Boolean);
  if (reason && process.env.CI) throw new Error(reason);
  if (reason) context.skip(reason);
}

/** The composefs project's own test dumps, which are not ours to ship. */
export function composefsDumps(context) {
  const path =
    process.env.COMPOSEFS_DUMPS ?? fileURLToPath(new URL('../../../shared/fixtures/composefs-dumps', import.meta.url));
  if (!existsSync(path)) context.skip("set COMPOSEFS_DUMPS to a copy of composefs's tests/assets");
  return path;
}
