/* What is on disk, read without the code under test. */

import { hash } from 'node:crypto';
import { lstatSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { viewOf } from '../../src/formats/bytes.js';
import { checksumAt } from '../../src/formats/ids.js';
import { DirtreeCursor } from '../../src/formats/ostree/dirtree-cursor.js';
import { run } from './run.js';

/** Every name under a directory with its type, mode, owner and content, and then all xattrs. */
export function snapshot(root) {
  const lines = [];
  const visit = (path) => {
    const status = lstatSync(root + path);
    const content = status.isFile()
      ? hash('sha256', readFileSync(root + path))
      : status.isSymbolicLink()
        ? readlinkSync(root + path)
        : '';
    lines.push(`${JSON.stringify(path)} ${status.mode.toString(8)} ${status.uid}:${status.gid} ${content}`);
    if (status.isDirectory()) for (const name of readdirSync(root + path).sort()) visit(`${path}/${name}`);
  };
  visit('');
  const xattrs = run('sh', '-c', 'cd "$0" && getfattr -R -P -h -d -m - -e hex .', root);
  return [...lines, ...xattrs.split('\n\n').sort()];
}

/** The digests in `objects/`. */
export function objectNames(repository) {
  const paths = readdirSync(join(repository.path, 'objects'), { recursive: true });
  return paths
    .filter((path) => path.includes('/'))
    .map((path) => path.replace('/', ''))
    .sort();
}

export function objectFile(repository, digest) {
  return join(repository.path, 'objects', digest.slice(0, 2), digest.slice(2));
}

/** Flips one bit, and keeps the size. */
export function rot(path, at = -1) {
  const bytes = readFileSync(path);
  bytes[at < 0 ? bytes.length + at : at] ^= 1;
  writeFileSync(path, bytes);
}

/** Every path in a directory, with the target of each link. */
export function listing(root) {
  return run('find', root, '-printf', '%P %l\n').split('\n').sort();
}

/** A dirtree's entries as the cursor gives them. */
export function readDirtree(bytes) {
  const entries = [];
  for (const cursor = new DirtreeCursor(viewOf(bytes), 0, bytes.length); cursor.next(); ) {
    const end = cursor.nameStart + cursor.nameLength;
    const [name, first] = [bytes.toString('latin1', cursor.nameStart, end), checksumAt(bytes, end + 1)];
    entries.push(cursor.isDirectory ? { name, tree: first, meta: checksumAt(bytes, end + 33) } : { name, file: first });
  }
  return entries;
}
