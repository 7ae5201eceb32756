/* The part of gc that tidies `cfstore/`. It runs under the exclusive lock, after entries have gone. */
import { readdirSync, rmdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ifPresent, isSystemError } from '../../errors.js';
import { listCommits } from '../commits.js';
import { sweepPending } from '../pending.js';
import { flattenName, HISTORY_FOLDER, listCommitRefs } from '../refs/ref-names.js';
import type { Repository } from '../repository.js';
import { COMMIT_RECORDS, REF_RECORDS, SUMMARIES, statePath } from '../state.js';
import { accessPath } from '../writable.js';

const SUMMARY_LIFETIME = 30 * 24 * 3_600_000;

export function sweepState(repository: Repository): void {
  const sweep = (folder: string, isWanted: (name: string, path: string) => boolean): void => {
    for (const name of ifPresent(() => readdirSync(statePath(repository.path, folder))) ?? []) {
      const path = statePath(repository.path, folder, name);
      if (name.startsWith('.tmp-') || !isWanted(name, path)) rmSync(path, { force: true });
    }
  };
  const commits = new Set<string>(listCommits(repository));
  const refs = new Set(listCommitRefs(repository).map(flattenName));
  sweep('', () => true);
  sweepPending(repository);
  sweep(COMMIT_RECORDS, (name) => commits.has(name.split('.')[0] as string));
  sweep(REF_RECORDS, (name) => refs.has(name));
  sweep(SUMMARIES, (_, path) => Date.now() - (ifPresent(() => statSync(path).mtimeMs) ?? 0) < SUMMARY_LIFETIME);

  const history = join(accessPath(repository.path), 'streams/refs', HISTORY_FOLDER);
  for (const name of ifPresent(() => readdirSync(history)) ?? []) {
    try {
      rmdirSync(join(history, name));
    } catch (error) {
      if (!isSystemError(error, 'ENOTEMPTY', 'ENOTDIR')) throw error;
    }
  }
}
