/* `cfstore/summaries/`: the last summary files of each source. They are checked again on each use, so are never synced. */
import { randomUUID } from 'node:crypto';
import { readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ifPresent, rethrowUnexpected } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import { checksumOf } from '../../formats/ids.js';
import { asOwnerOf } from '../../native/owner.js';
import type { Repository } from '../../store/repository.js';
import { readStateFile, SUMMARIES, stateDirectory, statePath } from '../../store/state.js';
import type { Validators } from '../transport/transport.js';

export interface CachedFile extends Validators {
  bytes: Buffer;
}

/** Whether a source may keep summaries, and where. */
export interface CachePlace {
  repository: Repository | null;
  readOnly: boolean;
}

function shortHash(text: string): string {
  return checksumOf(Buffer.from(text)).slice(0, 24);
}

export function forgetSummaries({ path }: Repository, remote: string): void {
  const folder = statePath(path, SUMMARIES);
  for (const name of ifPresent(() => readdirSync(folder)) ?? []) {
    if (name.startsWith(shortHash(remote))) rmSync(join(folder, name), { force: true });
  }
}

/** A file is a line of JSON with its validators and checksum, and then its bytes. */
export class SummaryCache {
  readonly #place: CachePlace;
  readonly #prefix: string;

  /** Validators mean nothing at another location, so that is part of each name. */
  constructor(place: CachePlace, remote: string | null, location: string) {
    this.#place = place;
    this.#prefix = `${shortHash(remote ?? '')}-${shortHash(location)}`;
  }

  read(name: string): CachedFile | undefined {
    if (!this.#place.repository) return undefined;
    try {
      const file = readStateFile(statePath(this.#place.repository.path, SUMMARIES, this.#fileName(name))) ?? EMPTY;
      const end = file.indexOf(0x0a);
      const { checksum, etag, lastModified } = JSON.parse(file.toString('utf8', 0, end));
      const bytes = file.subarray(end + 1);
      return checksumOf(bytes) === checksum ? { bytes, etag, lastModified } : undefined;
    } catch {
      return undefined;
    }
  }

  write(name: string, { bytes, etag, lastModified }: CachedFile): void {
    const { repository, readOnly } = this.#place;
    if (!repository || readOnly || repository.unknownFeatures.length > 0) return;
    const temporary = statePath(repository.path, SUMMARIES, `.tmp-${randomUUID()}`);
    try {
      const folder = stateDirectory(repository.path, SUMMARIES);
      const head = Buffer.from(`${JSON.stringify({ checksum: checksumOf(bytes), etag, lastModified })}\n`);
      asOwnerOf(folder, () => writeFileSync(temporary, Buffer.concat([head, bytes])));
      asOwnerOf(folder, () => renameSync(temporary, join(folder, this.#fileName(name))));
    } catch (error) {
      rethrowUnexpected(error);
      ifPresent(() => rmSync(temporary));
    }
  }

  #fileName(name: string): string {
    return `${this.#prefix}-${shortHash(name)}`;
  }
}
