/* The systems and the peers, built once and kept. */

import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { homedir, machine } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CFSCTL, PEERS } from '../test/support/peers.js';

export const ROOT: string = fileURLToPath(new URL('..', import.meta.url));
export const BENCH_DIR: string =
  process.env.CFSTORE_BENCH_DIR ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'cfstore/bench');

/** The file that the packages install. */
export const SINGLE_FILE: string = join(ROOT, `release/cfstore-linux-${process.arch}`);
/** Every tool finds libostree's liblzma here. Debian 12's own is slower. */
export const LIBRARIES: string = join(BENCH_DIR, 'libraries');

export interface Corpus {
  /** An archive repository with `os/base` (v1, then v2) and `os/devel`. */
  corpus: string;
  commits: Record<'v1' | 'v2' | 'devel', string>;
  /** Runs libostree 2026.4. */
  ostree: string;
}

export interface Setup extends Corpus {
  /** An archive repository with `os/desktop` (v1, then v2). */
  desktop: Record<'archive' | 'v1' | 'v2', string>;
  mkcomposefs: string;
  cfsctl: string;
}

function runScript(script: string, ...args: string[]): void {
  execFileSync('bash', [join(ROOT, script), ...args], { stdio: 'inherit' });
}

function commitIn(folder: string, name: string): string {
  return readFileSync(join(BENCH_DIR, folder, name), 'utf8').trim();
}

export function setUpCorpus(): Corpus {
  if (process.geteuid?.() !== 0) throw new Error('Building the corpus and pulling into a bare repository need root.');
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
  console.error(`What is needed is kept in ${BENCH_DIR}. Building each system takes about ten minutes, once.`);
  runScript('bench/make-corpus', join(BENCH_DIR, 'corpus'));
  runScript('test/support/unpack-peers');
  return {
    corpus: join(BENCH_DIR, 'corpus/repo'),
    commits: { v1: commitIn('corpus', 'v1'), v2: commitIn('corpus', 'v2'), devel: commitIn('corpus', 'devel') },
    ostree: join(PEERS, 'ostree'),
  };
}

function shareLiblzma(): void {
  rmSync(LIBRARIES, { recursive: true, force: true });
  mkdirSync(LIBRARIES);
  symlinkSync(join(PEERS, `root/usr/lib/${machine()}-linux-gnu/liblzma.so.5`), join(LIBRARIES, 'liblzma.so.5'));
}

function buildSingleFile(): void {
  execFileSync('npm', ['run', '--silent', 'package'], { cwd: ROOT, stdio: ['ignore', 2, 2] });
  // A file that has just been written is cached in larger pieces than one that was read, and more of it gets mapped.
  execFileSync('sh', ['-c', 'sync "$0" && dd if="$0" iflag=nocache count=0 status=none', SINGLE_FILE]);
}

export function setUp(): Setup {
  const corpus = setUpCorpus();
  runScript('test/support/install-peers.sh', 'fuse3', 'openssl');
  runScript('bench/make-desktop', join(BENCH_DIR, 'desktop'));
  runScript('test/support/install-cfsctl');
  runScript('test/support/install-s3-server');
  shareLiblzma();
  buildSingleFile();
  return {
    ...corpus,
    desktop: { archive: join(BENCH_DIR, 'desktop/repo'), v1: commitIn('desktop', 'v1'), v2: commitIn('desktop', 'v2') },
    mkcomposefs: join(PEERS, 'mkcomposefs'),
    cfsctl: CFSCTL,
  };
}
