/* The Debian systems of test/support/make-debian-roots. */
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { needs } from '../support/needs.js';
import { PEERS } from '../support/peers.js';
import { run } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';

/** The system as it is kept, which must not be changed. */
export function debianRoot(context, name) {
  const root = join(dirname(PEERS), 'roots', name);
  if (!existsSync(root)) needs(context, `${root}, which test/support/make-debian-roots makes`);
  return root;
}

/** A copy to change and to enter, with /proc and /dev. They are read-only, so that removing the copy cannot reach them. */
export function chrootOf(context, name) {
  needs(context, 'root', 'mount', 'chroot');
  const root = join(scratch(), 'root');
  run('cp', '-a', debianRoot(context, name), root);
  // A mount of its own, so that /proc/self/mountinfo within it has an entry for its root.
  run('mount', '--bind', '--make-private', root, root);
  onTestFinished(() => void run('umount', '--lazy', root));
  run('mount', '-t', 'proc', '-o', 'ro', 'proc', directoryIn(root, 'proc'));
  run('mount', '--bind', '-o', 'ro', '/dev', directoryIn(root, 'dev'));
  return root;
}

/** The start of a command that runs in `root` with nothing of this machine's environment. */
export function within(root) {
  return ['env', '-i', 'PATH=/usr/local/bin:/usr/sbin:/usr/bin', 'HOME=/root', 'CFSTORE_RESERVE=0', 'chroot', root];
}
