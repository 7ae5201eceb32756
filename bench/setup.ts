/* The corpus and the peer, built once and kept. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT: string = fileURLToPath(new URL('..', import.meta.url));
export const BENCH_DIR: string =
  process.env.CFSTORE_BENCH_DIR ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'cfstore/bench');

export interface Setup {
  /** An archive repository with `os/base` (v1, then v2) and `os/devel`. */
  corpus: string;
  commits: Record<'v1' | 'v2' | 'devel', string>;
  /** Runs libostree 2025.2. */
  ostree: string;
}

export function setUp(): Setup {
  if (process.geteuid?.() !== 0) throw new Error('Building the corpus and pulling into a bare repository need root.');
  const runScript = (script: string, ...args: string[]): void =>
    void execFileSync('bash', [join(ROOT, script), ...args], { stdio: 'inherit' });
  runScript(
    'test/support/install-peers.sh',
    'attr',
    'erofs-utils',
    'libdeflate0',
    'mmdebstrap',
    'nginx',
    'ostree',
    'time',
  );
  console.error(`The corpus and libostree are kept in ${BENCH_DIR}. Building them takes about ten minutes, once.`);
  runScript('bench/make-corpus', join(BENCH_DIR, 'corpus'));
  runScript('bench/recent-ostree', join(BENCH_DIR, 'ostree'));
  const commit = (name: string): string => readFileSync(join(BENCH_DIR, 'corpus', name), 'utf8').trim();
  return {
    corpus: join(BENCH_DIR, 'corpus/repo'),
    commits: { v1: commit('v1'), v2: commit('v2'), devel: commit('devel') },
    ostree: join(BENCH_DIR, 'ostree/ostree'),
  };
}
