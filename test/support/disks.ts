/* An ext4 of the test's own, in a file. */
import { join } from 'node:path';
import { mountPoint } from './mounts.js';
import { run } from './run.js';
import { scratch } from './scratch.js';

export function smallDisk(mebibytes) {
  const [image, path] = [join(scratch(), 'disk'), mountPoint()];
  const disk = {
    path,
    image,
    mount: () => run('mount', '-o', 'loop', image, path),
    unmount: () => run('umount', path),
  };
  run('truncate', '-s', `${mebibytes}M`, image);
  run('mkfs.ext4', '-q', '-b', '4096', '-m', '0', '-E', 'lazy_itable_init=0,lazy_journal_init=0', image);
  disk.mount();
  return disk;
}
