/* The files that the .deb and the .rpm install. */
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { place, ROOT, run } from './tools.js';

/** What a system package is made of. */
export interface Release {
  version: string;
  executable: Buffer;
  licenses: string;
  npmTree: string;
}

/** Where distributions differ. */
interface Places {
  licenses: string;
  zshCompletions: string;
}

export const SUMMARY = 'Pull OSTree commits into a composefs repository and mount them';
export const DESCRIPTION: string[] = [
  'cfstore stores each file of an OSTree commit once, reuses the files that any',
  'stored image already has, and mounts images as EROFS protected by fs-verity.',
  'It also publishes commits for any static web server.',
];
/** zstd at this level is quick to build, and unpacks in a few MiB of memory. */
export const ZSTD_LEVEL = 9;

export function layOutSystem(root: string, { executable, licenses, npmTree }: Release, places: Places): void {
  const compressed = (path: string): Buffer => gzipSync(readFileSync(path), { level: 9 });
  const completion = (shell: string): string =>
    run(process.execPath, [`${ROOT}dist/bin/cfstore.cjs`, 'completion', shell]);
  const shared = {
    'man/man1/cfstore.1.gz': compressed(join(npmTree, 'dist/cfstore.1')),
    'bash-completion/completions/cfstore': completion('bash'),
    'fish/vendor_completions.d/cfstore.fish': completion('fish'),
    [`${places.zshCompletions}/_cfstore`]: completion('zsh'),
    'doc/cfstore/changelog.gz': compressed(`${ROOT}CHANGELOG.md`),
    [places.licenses]: licenses,
  };
  for (const [path, content] of Object.entries(shared)) place(join(root, 'usr/share', path), content);
  place(join(root, 'usr/bin/cfstore'), executable, 0o755);
  mkdirSync(join(root, 'usr/sbin'));
  symlinkSync('../bin/cfstore', join(root, 'usr/sbin/mount.cfstore'));
  cpSync(join(npmTree, 'systemd'), join(root, 'usr/lib/systemd/system'), { recursive: true });
}
