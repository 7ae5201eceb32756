/* A disk that the real `ostree admin` deploys to. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { writeTree } from '../support/ostree.js';
import { run } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';

export const inShell = (directory, script) => run('bash', '-ec', `umask 022; cd "$0"\n${script}`, directory);

/** `tree` is the next version's, for the test to change. */
export function ostreeDisk() {
  const sysroot = directoryIn(scratch(), 'disk');
  // Without this, a deployment's directory is immutable, and the test could not delete it.
  const ostree = (...args) => run('env', 'OSTREE_SYSROOT_DEBUG=mutable-deployments', 'ostree', ...args);
  const admin = (verb, ...args) => ostree('admin', verb, `--sysroot=${sysroot}`, ...args);
  const repository = join(sysroot, 'ostree/repo');
  ostree('admin', 'init-fs', '--modern', sysroot);
  ostree('config', `--repo=${repository}`, 'set', 'core.fsync', 'false');
  admin('os-init', 'test');
  const tree = writeTree({
    'usr/lib/modules/6.1.0/vmlinuz': 'kernel',
    'usr/lib/modules/6.1.0/initramfs.img': 'initramfs',
    'usr/lib/os-release': 'ID=test\n',
    'sbin/init': '',
  });
  mkdirSync(join(tree, 'usr/etc'));
  let version = 0;
  return {
    sysroot,
    repository,
    tree,
    commit() {
      writeTree({ version: `${++version}\n` }, tree);
      return ostree(
        'commit',
        `--repo=${repository}`,
        '-b',
        'os',
        `--timestamp=@${version}`,
        `--add-metadata-string=version=${version}`,
        tree,
      );
    },
    /** Returns the new deployment's /etc. */
    deploy(commit, ...options) {
      admin('deploy', '--os=test', ...options, 'os');
      return join(sysroot, `ostree/deploy/test/deploy/${commit}.0/etc`);
    },
  };
}
