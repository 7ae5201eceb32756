import { join } from 'node:path';
import { DESCRIPTION, layOutSystem, type Release, SUMMARY, ZSTD_LEVEL } from './system-tree.js';
import { OLDEST_GLIBC, type Target } from './targets.js';
import { place, run } from './tools.js';

/** Writes the target's .deb into `output`. It has no maintainer scripts, and enables no unit. */
export function buildDeb(target: Target, release: Release, work: string, output: string): void {
  const root = join(work, 'deb');
  layOutSystem(root, release, { licenses: 'doc/cfstore/copyright', zshCompletions: 'zsh/vendor-completions' });
  const control = {
    Package: 'cfstore',
    Version: release.version,
    Architecture: target.debianArch,
    Maintainer: 'The cfstore authors',
    'Installed-Size': Number.parseInt(run('du', ['--apparent-size', '-sk', root]), 10),
    Depends: `libc6 (>= ${OLDEST_GLIBC}), libgcc-s1, libstdc++6, liblzma5`,
    Recommends: 'ca-certificates, fuse3, libdeflate0',
    Suggests: 'gnupg, libarchive13',
    Section: 'admin',
    Priority: 'optional',
    Description: [SUMMARY, ...DESCRIPTION].join('\n '),
  };
  const sums = run('sh', ['-c', 'find usr -type f | LC_ALL=C sort | xargs -d "\\n" md5sum'], { cwd: root });
  place(join(root, 'DEBIAN/md5sums'), sums);
  const fields = Object.entries(control).map(([name, value]) => `${name}: ${value}\n`);
  place(join(root, 'DEBIAN/control'), fields.join(''));
  run('dpkg-deb', ['--root-owner-group', '-Zzstd', `-z${ZSTD_LEVEL}`, '--build', root, output]);
}
