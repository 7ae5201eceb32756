/* Where an OSTree repository on a disk is, and the files of its refs. */
import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { join, relative } from 'node:path';
import { CfstoreError, ifPossible, ifPresent } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import { parseKeyFile } from '../../formats/config/keyfile.js';
import { isRefspec } from '../../formats/ostree/names.js';
import { readStateFile } from '../../store/state.js';
import { quote } from '../../text.js';
import { remoteGroupName } from '../config/files.js';

/** Where `create-usb` of OSTree and Flatpak put a repository on a stick, or a link to one. A system's root has the second. */
const USUAL_PLACES = ['.ostree/repo', 'ostree/repo', 'var/lib/flatpak/repo'];
const LINK_FOLDER = '.ostree/repos.d';

/** The folder itself, unless it is no repository and holds one in a usual place. */
export function findLocalRepository(top: string): string {
  const isRepository = (path: string): boolean => ['config', 'objects'].every((name) => existsSync(join(path, name)));
  if (isRepository(top)) return top;
  const linked = (ifPresent(() => readdirSync(join(top, LINK_FOLDER))) ?? [])
    .sort()
    .map((name) => join(LINK_FOLDER, name));
  const places = [...USUAL_PLACES, ...linked].map((place) => join(top, place)).filter(isRepository);
  const [only = top, ...others] = new Set(places.map((place) => realpathSync(place)));
  if (others.length === 0) return only;
  throw new CfstoreError(
    'AMBIGUOUS',
    `${top} holds several repositories`,
    `Name one of ${[only, ...others].map(quote).join(', ')}.`,
  );
}

/**
 * The files of each ref, by its name: `REF` for the repository's own, and `REMOTE:REF` for those that it has pulled.
 * A ref that is mirrored from other collections has a file for each, unless `collection` picks one.
 */
export function listLocalRefs(root: string, collection?: string): Map<string, string[]> {
  const refs = new Map<string, string[]>();
  const add = (folder: string, nameOf: (path: string) => string | null, onlyNew = false): void => {
    const earlier = new Set(onlyNew ? refs.keys() : []);
    for (const item of ifPresent(() => readdirSync(join(root, folder), { recursive: true, withFileTypes: true })) ??
      []) {
      const path = relative(join(root, folder), join(item.parentPath, item.name));
      const name = item.isDirectory() ? null : nameOf(path);
      // What rsync or an editor leaves beside a ref is not one.
      if (name && isRefspec(name) && !earlier.has(name))
        refs.set(name, [...(refs.get(name) ?? []), `${folder}/${path}`]);
    }
  };
  const mirrored = (path: string): string | null => {
    const [, id, name = null] = /^([^/]+)\/(.*)$/s.exec(path) ?? [];
    return collection === undefined || id === collection ? name : null;
  };
  if (collection !== undefined) add('refs/mirrors', mirrored);
  add('refs/heads', (path) => path, true);
  add('refs/remotes', (path) => (path.includes('/') ? path.replace('/', ':') : null));
  if (collection === undefined) add('refs/mirrors', mirrored, true);
  return refs;
}

/** The file in which libostree has a remote of this repository: its `config`, or one under the system's /etc. */
export function findRemoteFile(root: string, remote: string): string | undefined {
  const folders = [
    join(root, '../../etc/ostree/remotes.d'),
    ...(root === '/sysroot/ostree/repo' ? ['/etc/ostree/remotes.d'] : []),
  ];
  const files = folders.flatMap((folder) =>
    (ifPresent(() => readdirSync(folder)) ?? []).map((name) => join(folder, name)),
  );
  return [join(root, 'config'), ...files].find((file) => {
    return ifPossible(() => parseKeyFile(readStateFile(file) ?? EMPTY).has(remoteGroupName(remote))) ?? false;
  });
}
