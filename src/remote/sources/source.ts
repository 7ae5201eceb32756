/* An OSTree repository to pull from, whether on a server or on a disk. */

import { CfstoreError, hasCode, malformed, withContext } from '../../errors.js';
import { parseKeyFile } from '../../formats/config/keyfile.js';
import type { DeltaName } from '../../formats/delta/names.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { type Checksum, checksumOf, isChecksum } from '../../formats/ids.js';
import { MAX_HEADER_SIZE, MAX_METADATA_SIZE, MiB } from '../../formats/limits.js';
import { type MetadataType, ostreeObjectPath } from '../../formats/ostree/names.js';
import type { Summary } from '../../formats/ostree/summary.js';
import { summaryRefsCodec } from '../../formats/ostree/summary.js';
import { checksumMismatch } from '../../store/write/file-intake.js';
import { quote, suggest } from '../../text.js';
import { AbsentError, isForbidden, readAll, type Traffic, type Transport } from '../transport/transport.js';
import type { FileSource } from './archive.js';

/** What a source says about its static deltas. Undefined is for what it does not say. */
export interface DeltaCatalog {
  listed: DeltaOffer[] | undefined;
  /** Whether it has an index for each commit that deltas lead to. */
  indexed: boolean | undefined;
  /** For the head of the ref that was asked about: the delta filter, and the hash of its route index. */
  routes?: { head: Checksum; filter: Buffer; index: Checksum | undefined } | undefined;
  /** Whether its commits have lists of bags. */
  bags?: boolean | undefined;
}

export interface DeltaOffer extends DeltaName {
  /** The SHA-256 of the superblock, where a list gives it. */
  digest?: Checksum;
}

export interface Source {
  /** For messages. It never holds credentials. */
  label: string;
  isLocal: boolean;
  /** A local repository's own collection id, which its commits must be bound to unless another is asked for. */
  collection?: string | undefined;
  /** How many fetches to keep in flight. */
  readonly concurrency: number;
  traffic: Traffic;
  /** Serves what can change: refs, summaries and detached metadata. */
  main: Transport;
  /** Serves objects and deltas. */
  content: Transport;
  files: FileSource;
  /** Call it when a file has arrived wrong. True if answers may have been mixed up on the way. */
  stopPipelining?(): boolean;
  /** Throws unless this is an OSTree repository that can be read. It may cost a request, so wait until it matters. */
  confirm(): Promise<void>;
  resolveRef(ref: string): Promise<Checksum>;
  listRefs(): Promise<{ name: string; commit: Checksum }[]>;
  /** Every ref's name, even of one that cannot be read. */
  listNames(): Promise<string[]>;
  /** The address that the summary for this ref sends its clients to, if any. */
  movedTo?(ref: string): Promise<string | undefined>;
  /** For a local repository: the file that describes one of its own remotes. */
  remoteFile?(remote: string): string | undefined;
  deltaCatalog(ref: string | null): Promise<DeltaCatalog>;
}

/** The bytes of a commit, dirtree or dirmeta, checked against its id. */
export async function fetchMetadata(
  source: Source,
  id: Checksum,
  type: MetadataType,
  signal: AbortSignal | undefined,
): Promise<Buffer> {
  const limit = type === 'dirmeta' ? MAX_HEADER_SIZE : MAX_METADATA_SIZE;
  // One cache or mirror may have a bad copy.
  for (const fresh of source.isLocal ? [false] : [false, true]) {
    const bytes = await readAll(source.content, { path: ostreeObjectPath(id, type), signal, fresh }, limit);
    if (checksumOf(bytes) === id) return bytes;
  }
  throw checksumMismatch();
}

export function notOstree(label: string, reason: string): CfstoreError {
  const remedy = 'Name the folder that holds "config" and "objects".';
  return new CfstoreError('NOT_A_REPOSITORY', `${label} is not an OSTree repository: ${reason}`, remedy);
}

export function isArchiveMode(mode: string): boolean {
  return mode === 'archive-z2' || mode === 'archive';
}

/** The mode that the repository's `config` names. */
export async function fetchMode(transport: Transport, label: string, signal: AbortSignal | undefined): Promise<string> {
  let core: Map<string, string> | undefined;
  try {
    core = parseKeyFile(await readAll(transport, { path: 'config', signal }, MiB)).get('core');
  } catch (error) {
    if (isForbidden(error)) {
      const remedy = 'Check the credentials and headers, and the URL: a bucket answers 403 for a wrong path too.';
      throw new CfstoreError('NETWORK', `${label} does not let us in: ${error.problem}`, remedy);
    }
    if (hasCode(error, 'NOT_FOUND'))
      throw notOstree(label, `it has no "config"${error instanceof AbsentError ? ` (${error.problem})` : ''}`);
    if (!hasCode(error, 'MALFORMED', 'LIMIT')) throw error;
  }
  if (!core?.has('repo_version')) throw notOstree(label, 'its "config" is something else');
  return core.get('mode') ?? 'bare';
}

/** The commit in a file under `refs/`, or null if there is no such file. `onAbsent` is then told why. */
export async function fetchRefFile(
  transport: Transport,
  path: string,
  signal: AbortSignal | undefined,
  onAbsent?: (error: CfstoreError) => void,
): Promise<Checksum | null> {
  try {
    const id = (await readAll(transport, { path, signal }, 1024)).toString().trim();
    if (isChecksum(id)) return id;
    throw malformed('it does not hold a commit id');
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND')) throw withContext(error, `cannot read ${path}`);
    onAbsent?.(error);
    return null;
  }
}

export function unknownRef(label: string, ref: string, known: string[]): CfstoreError {
  const listing = known.length > 0 && known.length <= 5 ? `It has ${known.map(quote).join(', ')}.` : 'Check the name.';
  return new CfstoreError('NOT_FOUND', `${label} has no ref ${quote(ref)}`, suggest(ref, known) ?? listing);
}

/** A summary with the refs that it mirrors from one collection, before any of its own with the same names. */
export function withMirroredRefs(summary: Summary, collection: string | undefined): Summary {
  const collections = collection
    ? gv.lookup(summary.metadata, 'ostree.summary.collection-map', gv.dictionaryOf(summaryRefsCodec))
    : [];
  const mirrored = collections?.find(({ key }) => key === collection)?.value ?? [];
  const names = new Set(mirrored.map(({ name }) => name));
  return names.size === 0
    ? summary
    : { ...summary, refs: [...mirrored, ...summary.refs.filter(({ name }) => !names.has(name))] };
}

export function refInSummary({ refs }: Summary, label: string, ref: string): Checksum {
  const found = refs.find(({ name }) => name === ref);
  if (found) return found.head.commit;
  throw unknownRef(
    label,
    ref,
    refs.map(({ name }) => name),
  );
}
