/* An ext4 of the test's own, in a file. */
import { join } from 'node:path';
import { mountPoint } from './mounts.js';
import { run } from './run.js';
import { scratch } from './scratch.js';

/**
 * Another test's mount namespace may hold a copy of the mount, and the next mount would then get the same filesystem, still shut
 * down after a power cut. Removing the directory detaches every copy, and the loop device goes with the last.
 */
const RELEASE = 'umount "$0"; rmdir "$0"; mkdir "$0"; while [ -n "$(losetup -j "$1")" ]; do sleep 0.05; done';

export function smallDisk(mebibytes) {
  const [image, path] = [join(scratch(), 'disk'), mountPoint()];
  const disk = {
    path,
    image,
    mount: () => run('mount', '-o', 'loop', image, path),
    unmount: () => run('timeout', '60', 'sh', '-ec', RELEASE, path, image),
  };
  run('truncate', '-s', `${mebibytes}M`, image);
  run('mkfs.ext4', '-q', '-b', '4096', '-m', '0', '-E', 'lazy_itable_init=0,lazy_journal_init=0', image);
  disk.mount();
  return disk;
}
