/* `npm run demo`: the main job on a small repository, served on loopback. It needs no root and no ostree. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startServer } from '../test/support/static-server.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const work = mkdtempSync(join(tmpdir(), 'cfstore-demo-'));
const server = await startServer(join(root, 'testdata/demo/repo'));

function explain(text: string): void {
  console.log(`\n# ${text}`);
}

async function succeeds(...args: string[]): Promise<boolean> {
  console.log(`$ cfstore ${args.join(' ')}`);
  const env = { ...process.env, CFSTORE_REPO: join(work, 'repo'), CFSTORE_RESERVE: '0', no_proxy: '127.0.0.1' };
  const [status] = await once(
    spawn(process.execPath, [join(root, 'dist/bin/cfstore.cjs'), ...args], { cwd: work, env, stdio: 'inherit' }),
    'exit',
  );
  return status === 0;
}

async function cfstore(...args: string[]): Promise<void> {
  if (!(await succeeds(...args))) throw new Error(`cfstore ${args[0]} failed`);
}

/** Returns how many files the server was asked for. */
async function pull(ref: string): Promise<number> {
  await cfstore('pull', '--no-verify', server.url, ref);
  return server.log.splice(0).filter((path: string) => path.endsWith('.filez')).length;
}

async function showMount(): Promise<void> {
  const target = join(work, 'mnt');
  mkdirSync(target);
  if (process.geteuid?.() !== 0 || !(await succeeds('mount', 'demo/devel', 'mnt'))) {
    console.log('(Mounting needs root and a kernel with EROFS, so the demo goes on without it.)');
    return;
  }
  try {
    console.log(`mnt/etc/os-release: ${readFileSync(join(target, 'etc/os-release'), 'utf8').trim()}`);
    console.log(`mnt/usr/bin: ${readdirSync(join(target, 'usr/bin')).join(' ')}`);
  } finally {
    await cfstore('umount', 'mnt');
  }
}

try {
  explain('Pull an image.');
  const first = await pull('demo/base');
  explain('Pull another that overlaps it, with no history in common.');
  const second = await pull('demo/devel');
  explain(`The server sent ${first} files for the first, and only ${second} for the second. The cache had the rest:`);
  await cfstore('cache', 'stats');
  explain('Write the EROFS image, and mount it.');
  await cfstore('image', 'demo/devel', '-o', 'devel.cfs');
  await showMount();
  explain('Drop the second image, and collect what only it used.');
  await cfstore('untag', 'demo/devel');
  await cfstore('gc');
  await cfstore('fsck');
} finally {
  server.close();
  rmSync(work, { recursive: true, force: true });
}
