/* `cfstore/`, the one top-level folder that is ours. composefs-rs ignores it. */

import { randomUUID } from 'node:crypto';
import { existsSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { CfstoreError } from '../errors.js';
import { MAX_METADATA_SIZE } from '../formats/limits.js';
import { closing, makeDirectories, readUpTo, syncPath, writeAll } from '../native/files.js';
import { asOwnerOf, handOverFolders } from '../native/owner.js';
import { accessPath } from './writable.js';

const STATE_VERSION = 1;
/** The mode of a folder that only the repository's owner may enter. */
export const PRIVATE_FOLDER = 0o700;

/** A file for each ref, and some for each commit. */
export const REF_RECORDS = 'refs';
export const COMMIT_RECORDS = 'commits';
/** Cached summaries, which may be deleted at any time. */
export const SUMMARIES = 'summaries';

export function statePath(repositoryPath: string, ...parts: string[]): string {
  return join(accessPath(repositoryPath), 'cfstore', ...parts);
}

export function checkStateVersion(repositoryPath: string): void {
  const version = Number(readStateFile(statePath(repositoryPath, 'version'))?.toString() ?? STATE_VERSION);
  if (version > STATE_VERSION) {
    throw new CfstoreError('UNSUPPORTED', `its cfstore folder has format version ${version}`, 'Use a newer cfstore.');
  }
}

/** Undefined if it is absent, or too large to be anything but damage. */
export function readStateFile(path: string): Buffer | undefined {
  return readUpTo(path, MAX_METADATA_SIZE);
}

/** `mkdir -p` for any folder of a repository. */
export function makeFolder(repositoryPath: string, folder: string, mode?: number): void {
  if (!existsSync(folder)) asOwnerOf(repositoryPath, () => makeDirectories(folder, mode));
}

/** Creates a folder under `cfstore/` if need be. Staged files may be secret, so only the owner gets in. */
export function stateDirectory(repositoryPath: string, ...parts: string[]): string {
  const directory = statePath(repositoryPath, ...parts);
  handOverFolders(accessPath(repositoryPath));
  makeFolder(repositoryPath, directory, PRIVATE_FOLDER);
  const version = statePath(repositoryPath, 'version');
  if (!existsSync(version)) asOwnerOf(repositoryPath, () => replaceFile(version, `${STATE_VERSION}\n`));
  return directory;
}

/** After any crash, `path` has all of its old content or all of the new. */
export function replaceFile(path: string, content: Uint8Array | string, mode = 0o666): void {
  const temporary = join(dirname(path), `.tmp-${randomUUID()}`);
  try {
    closing(openSync(temporary, 'wx', mode), (fd) => {
      writeAll(fd, typeof content === 'string' ? Buffer.from(content) : content);
      fsyncSync(fd);
    });
    renameSync(temporary, path);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
  syncPath(dirname(path));
}
