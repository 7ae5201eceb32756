import { join } from 'node:path';
import { DESCRIPTION, layOutSystem, type Release, SUMMARY, ZSTD_LEVEL } from './system-tree.js';
import { OLDEST_GLIBC, type Target } from './targets.js';
import { place, run } from './tools.js';

/** Libraries go by their sonames, which are the same in every distribution. */
function specOf(version: string, root: string): string {
  return `Name: cfstore
Version: ${version}
Release: 1
Summary: ${SUMMARY}
License: MIT AND ISC AND LGPL-3.0-or-later AND Apache-2.0 AND BSD-3-Clause AND Unicode-3.0 AND Zlib
AutoReqProv: no
Requires: libc.so.6(GLIBC_${OLDEST_GLIBC})(64bit), libgcc_s.so.1()(64bit), libstdc++.so.6()(64bit), liblzma.so.5()(64bit)
Recommends: ca-certificates, fuse3, libdeflate.so.0()(64bit)
Suggests: gnupg2, libarchive.so.13()(64bit)

%description
${DESCRIPTION.join('\n')}

%install
cp -a '${root}/.' '%{buildroot}'

%files
/usr/bin/cfstore
/usr/sbin/mount.cfstore
/usr/lib/systemd/system/*
/usr/share/bash-completion/completions/cfstore
/usr/share/fish/vendor_completions.d/cfstore.fish
/usr/share/zsh/site-functions/_cfstore
%doc /usr/share/man/man1/cfstore.1.gz
%doc /usr/share/doc/cfstore
%license /usr/share/licenses/cfstore
`;
}

/** Writes the target's .rpm into `output`. It has no scriptlets, and enables no unit. */
export function buildRpm(target: Target, release: Release, work: string, output: string): void {
  const [root, spec] = [join(work, 'rpm'), join(work, 'cfstore.spec')];
  layOutSystem(root, release, { licenses: 'licenses/cfstore/LICENSES', zshCompletions: 'zsh/site-functions' });
  place(spec, specOf(release.version, root));
  const macros = {
    _topdir: join(work, 'rpmbuild'),
    _dbpath: join(work, 'rpmdb'),
    _rpmdir: output,
    _rpmfilename: '%%{NAME}-%%{VERSION}-%%{RELEASE}.%%{ARCH}.rpm',
    _binary_payload: `w${ZSTD_LEVEL}.zstdio`,
    // rpmbuild would strip the executable, and with that cut cfstore out of it.
    __os_install_post: '%{nil}',
    // The build id is Node's, so its link could clash with another package's.
    _build_id_links: 'none',
    _buildhost: 'localhost',
    use_source_date_epoch_as_buildtime: 1,
    clamp_mtime_to_source_date_epoch: 1,
  };
  const definitions = Object.entries(macros).map(([name, value]) => `--define=${name} ${value}`);
  run('rpmbuild', ['-bb', `--target=${target.machine}-linux`, ...definitions, spec]);
}
