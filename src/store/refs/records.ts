import type { Checksum } from '../../formats/ids.js';
import type { Signer } from '../../formats/ostree/signatures.js';
import type { Repository } from '../repository.js';
import { COMMIT_RECORDS, REF_RECORDS, readStateFile, statePath } from '../state.js';
import type { Transaction } from '../write/transaction.js';
import { flattenName } from './ref-names.js';

export interface Origin {
  /** The named remote, if there was one. */
  remote: string | null;
  /** A URL without its credentials, or a path. */
  location: string;
}

export interface RefRecord {
  /** `ref` is the name at the source. With `alias`, its commits may be bound to other names. */
  origin: (Origin & { ref: string; alias?: boolean }) | null;
  /** Newest first. */
  rolledBack: Checksum[];
}

export interface CommitRecord {
  origin: Origin | null;
  signers: Signer[];
  /** The commit's own, in Unix seconds, so that a downgrade is refused even when its stream is damaged. */
  timestamp: number;
}

/** These records only add to what the repository holds, so one that is damaged counts as absent. */
function readRecord<T extends object>(path: string, empty: T, listField: keyof T): T {
  const text = readStateFile(path)?.toString();
  try {
    const record = { ...empty, ...JSON.parse(text ?? '{}') };
    return Array.isArray(record[listField]) ? record : empty;
  } catch {
    return empty;
  }
}

function encodeRecord(record: object): Buffer {
  return Buffer.from(`${JSON.stringify(record, null, 2)}\n`);
}

export function refRecordPath({ path }: Repository, name: string): string {
  return statePath(path, REF_RECORDS, flattenName(name));
}

export function readRefRecord(repository: Repository, name: string): RefRecord {
  return readRecord<RefRecord>(refRecordPath(repository, name), { origin: null, rolledBack: [] }, 'rolledBack');
}

export function writeRefRecord(transaction: Transaction, name: string, record: RefRecord): void {
  transaction.setFile(REF_RECORDS, flattenName(name), encodeRecord(record));
}

export function readCommitRecord({ path }: Repository, id: Checksum): CommitRecord {
  return readRecord<CommitRecord>(
    statePath(path, COMMIT_RECORDS, `${id}.json`),
    { origin: null, signers: [], timestamp: 0 },
    'signers',
  );
}

export function readCommitMeta({ path }: Repository, id: Checksum): Buffer | null {
  return readStateFile(statePath(path, COMMIT_RECORDS, `${id}.commitmeta`)) ?? null;
}

export function writeCommitRecord(
  transaction: Transaction,
  id: Checksum,
  record: CommitRecord,
  commitMeta: Buffer | null,
): void {
  transaction.setFile(COMMIT_RECORDS, `${id}.json`, encodeRecord(record));
  if (commitMeta) transaction.setFile(COMMIT_RECORDS, `${id}.commitmeta`, commitMeta);
}
