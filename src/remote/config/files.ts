/* Named remotes: `cfstore/remotes/NAME.conf`, each one group in libostree's syntax. */
import { readdirSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError, ifPresent, malformed, withContext } from '../../errors.js';
import { formatKeyFile, type KeyGroup, parseKeyFile } from '../../formats/config/keyfile.js';
import { MAX_METADATA_SIZE } from '../../formats/limits.js';
import { isRefFragment } from '../../formats/ostree/names.js';
import { readFileUpTo, syncPath } from '../../native/files.js';
import { asOwnerOf } from '../../native/owner.js';
import { checkWritable, type Repository } from '../../store/repository.js';
import { replaceFile, stateDirectory, statePath } from '../../store/state.js';
import { quote, suggest } from '../../text.js';
import { displayLocation } from '../transport/http/urls.js';
import { withoutComments } from './comments.js';

const FOLDER = 'remotes';
const EXTENSION = '.conf';

export function isRemoteName(name: string): boolean {
  return isRefFragment(name) && name.length <= 64;
}

export function remoteGroupName(name: string): string {
  return `remote "${name}"`;
}

export function listRemoteNames({ path }: Repository): string[] {
  const files = ifPresent(() => readdirSync(statePath(path, FOLDER))) ?? [];
  return files
    .filter((file) => file.endsWith(EXTENSION))
    .map((file) => file.slice(0, -EXTENSION.length))
    .sort();
}

export function findRemoteConfig({ path }: Repository, name: string): KeyGroup | undefined {
  const file = statePath(path, FOLDER, name + EXTENSION);
  try {
    const bytes = isRemoteName(name) ? ifPresent(() => readFileUpTo(file, MAX_METADATA_SIZE)) : undefined;
    const config = bytes && parseKeyFile(bytes).get(remoteGroupName(name));
    if (bytes && !config) throw malformed(`it has no group [${remoteGroupName(name)}]`);
    return config && withoutComments(config);
  } catch (error) {
    throw withContext(error, `cannot read ${file}`, 'Correct it, or remove the remote and add it again.');
  }
}

export function unknownRemote(repository: Repository, name: string): CfstoreError {
  const remedy = suggest(name, listRemoteNames(repository)) ?? 'Add it with "cfstore remote add".';
  return new CfstoreError('NOT_FOUND', `there is no remote ${quote(displayLocation(name))}`, remedy);
}

export function readRemoteConfig(repository: Repository, name: string): KeyGroup {
  const config = findRemoteConfig(repository, name);
  if (!config) throw unknownRemote(repository, name);
  return config;
}

/** The file may hold credentials, so only its owner can read it. */
export function writeRemoteConfig(repository: Repository, name: string, config: KeyGroup): void {
  checkWritable(repository);
  const file = join(stateDirectory(repository.path, FOLDER), name + EXTENSION);
  asOwnerOf(repository.path, () => replaceFile(file, formatKeyFile(remoteGroupName(name), config), 0o600));
}

export function deleteRemoteConfig(repository: Repository, name: string): void {
  checkWritable(repository);
  if (!listRemoteNames(repository).includes(name)) throw unknownRemote(repository, name);
  unlinkSync(statePath(repository.path, FOLDER, name + EXTENSION));
  syncPath(statePath(repository.path, FOLDER));
}
