/* Finds the revision that was written in /etc/fstab or a mount unit, from the source that mount(8) hands its helper. */
import { realpathSync } from 'node:fs';
import { isAbsolute, relative } from 'node:path';
import { CfstoreError, ifPossible } from '../errors.js';
import { listRefNames } from '../store/links.js';
import { listCommitRefs } from '../store/refs/ref-names.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';

/**
 * If a source happens to be a path from the current directory, which is `/` at boot, mount(8) makes it absolute and
 * follows its symlinks: `app` arrives as `/app`, and `lib` as `/usr/lib`. No revision starts with a slash.
 */
export function revisionOfSource(repository: Repository, source: string): string {
  if (!isAbsolute(source)) return source;
  const refs = listCommitRefs(repository).flatMap((ref) => [ref, ref.slice(ref.indexOf(':') + 1)]);
  const images = listRefNames(repository, 'images').flatMap((name) => [name, `refs/${name}`, `images/refs/${name}`]);
  const names = [...new Set([...refs, ...images])].filter(
    (name) => ifPossible(() => realpathSync.native(name)) === source,
  );
  if (names.length > 1) {
    throw new CfstoreError(
      'AMBIGUOUS',
      `mount(8) turned the source into the path ${source}, which ${names.map(quote).join(' and ')} both lead to`,
      'Write it as REMOTE:REF, or give it a name that is not a path with "cfstore tag".',
    );
  }
  // An id, or a name with `^`, is in no list.
  const inside = relative('.', source);
  return names[0] ?? (inside === '' || inside.startsWith('../') ? source : inside);
}
