/* The refs of commits: `streams/refs/ostree/<name>`, with the name flattened as `cfsctl` does. */
import { CfstoreError, damaged, ifPossible } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { MAX_NAME } from '../../formats/inode.js';
import { isRefspec } from '../../formats/ostree/names.js';
import { quote } from '../../text.js';
import { commitOfEntry } from '../commits.js';
import { listRefNames, readRef } from '../links.js';
import type { Repository } from '../repository.js';

const FOLDER = 'ostree';
export const HISTORY_FOLDER = 'cfstore/history';
export const PIN_FOLDER = 'cfstore/mounts';
export const BOOT_FOLDER = 'cfstore/boot';
export const BATCH_FOLDER = 'cfstore/on-demand';

export function flattenName(name: string): string {
  return name.replaceAll('%', '%25').replaceAll('/', '%2F');
}

function unflattenName(flat: string): string {
  return flat.replaceAll('%2F', '/').replaceAll('%25', '%');
}

/** The name under `streams/refs/`. */
export function commitRef(name: string): string {
  return `${FOLDER}/${flattenName(name)}`;
}

export function checkRefName(name: string): void {
  if (!isRefspec(name)) {
    throw new CfstoreError(
      'USAGE',
      `${quote(name)} is not a valid ref name`,
      'Use letters, digits, "_", "-" and ".", in parts joined by "/" that do not start with "-" or ".".',
    );
  }
  if (Buffer.byteLength(flattenName(name)) > MAX_NAME) {
    throw new CfstoreError('LIMIT', `the ref name ${quote(name)} is too long for a file name`, 'Choose a shorter one.');
  }
}

export function listCommitRefs(repository: Repository): string[] {
  return listRefNames(repository, 'streams', FOLDER).map(displayRef).sort();
}

/** The commit that a ref anywhere under `streams/refs/` points at. */
export function readRefCommit(repository: Repository, ref: string): Checksum | undefined {
  const entry = readRef(repository, 'streams', ref);
  if (entry === undefined) return undefined;
  const id = commitOfEntry(entry);
  if (!id) throw damaged(`streams/refs/${ref} does not point at a commit`);
  return id;
}

/** A commit's ref by the name that users know, and any other by its path under `refs/`. */
export function displayRef(ref: string): string {
  if (ref.startsWith(`${FOLDER}/`)) return unflattenName(ref.slice(FOLDER.length + 1));
  if (ref.startsWith(`${HISTORY_FOLDER}/`)) return `${generationOwner(ref)} (earlier)`;
  if (ref.startsWith(`${BOOT_FOLDER}/`)) return '(prepared for booting)';
  if (ref.startsWith(`${BATCH_FOLDER}/`)) return '(mounted on demand)';
  return ref.startsWith(`${PIN_FOLDER}/`) ? '(mounted)' : ref;
}

/** The name of the ref that a link under the history folder is a generation of. */
export function generationOwner(ref: string): string {
  return unflattenName(ref.slice(HISTORY_FOLDER.length + 1).split('/')[0] as string);
}

/** The commit of a ref, or null if it has none or is damaged. */
export function currentCommit(repository: Repository, name: string): Checksum | null {
  return ifPossible(() => readRefCommit(repository, commitRef(name)) ?? null) ?? null;
}
