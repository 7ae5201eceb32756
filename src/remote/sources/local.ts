import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError, ifPresent } from '../../errors.js';
import { parseKeyFile } from '../../formats/config/keyfile.js';
import { type DeltaName, parseDeltaDirectory } from '../../formats/delta/names.js';
import type { Checksum } from '../../formats/ids.js';
import { quote } from '../../text.js';
import { directoryTransport } from '../transport/directory.js';
import type { Traffic, Transport } from '../transport/transport.js';
import type { Verifier } from '../trust/verifier.js';
import { archiveFiles } from './archive.js';
import { bareFiles, isBareMode } from './bare.js';
import { findLocalRepository, findRemoteFile, listLocalRefs } from './local-refs.js';
import {
  type DeltaCatalog,
  fetchMode,
  fetchRefFile,
  isArchiveMode,
  notOstree,
  refInSummary,
  type Source,
  unknownRef,
  withMirroredRefs,
} from './source.js';
import { fetchSummary } from './summaries.js';
import { SummaryCache } from './summary-cache.js';

/** Enough to keep the ingest threads busy while a large file streams. */
const CONCURRENCY = 4;

/** Refs come from their files, since a summary on disk may be out of date, unless the summary must be signed. */
export async function openLocalSource(
  top: string,
  collection: string | undefined,
  verifier: Verifier,
  signal: AbortSignal | undefined,
): Promise<Source> {
  if (!existsSync(top)) throw notOstree(top, 'it does not exist');
  const root = findLocalRepository(top);
  const traffic = { requests: 0, bytes: 0 };
  const transport = directoryTransport(root, traffic);
  const mode = await fetchMode(transport, root, signal);
  if (!isArchiveMode(mode) && !isBareMode(mode)) {
    const remedy = 'Copy it into an archive repository with "ostree pull-local".';
    throw new CfstoreError('UNSUPPORTED', `${root} has the repository mode ${quote(mode)}`, remedy);
  }

  const cache = new SummaryCache({ repository: null, readOnly: true }, null, root);
  const signed = verifier.isRequired
    ? await fetchSummary({ transport, cache, verifier, expected: undefined, label: root, signal })
    : null;
  const summary = signed && withMirroredRefs(signed, collection);
  const files = listLocalRefs(root, collection);

  /** A bare name also finds the one `REMOTE:REF`, and that finds a ref of the repository's own. */
  async function resolveRef(ref: string): Promise<Checksum> {
    if (summary) return refInSummary(summary, root, ref);
    const names = files.has(ref)
      ? [ref]
      : [...files.keys()].filter((name) => name.endsWith(`:${ref}`) || ref.endsWith(`:${name}`));
    if (names.length > 1)
      throw new CfstoreError(
        'AMBIGUOUS',
        `several remotes of ${root} have ${quote(ref)}`,
        `Name one, such as ${names[0]}.`,
      );
    const [path, other] = files.get(names[0] ?? '') ?? [];
    if (other) {
      const remedy = `Choose one with --collection-id, such as ${other.split('/')[2]}.`;
      throw new CfstoreError('AMBIGUOUS', `several collections in ${root} have ${quote(ref)}`, remedy);
    }
    const commit = path && (await fetchRefFile(transport, path, signal));
    if (!commit)
      throw unknownRef(
        root,
        ref,
        [...files.keys()].filter((name) => name !== ref),
      );
    return commit;
  }

  async function listRefs(): Promise<{ name: string; commit: Checksum }[]> {
    if (summary) return summary.refs.map(({ name, head }) => ({ name, commit: head.commit }));
    const refs: { name: string; commit: Checksum }[] = [];
    for (const [name, paths] of [...files].sort()) {
      for (const path of paths) {
        const commit = await fetchRefFile(transport, path, signal);
        if (commit) refs.push({ name, commit });
      }
    }
    return refs;
  }

  return {
    ...directorySource(root, transport, traffic),
    // The refs that it mirrors are not of its own collection.
    collection: [...files.values()].flat().some((path) => path.startsWith('refs/mirrors/'))
      ? undefined
      : parseKeyFile(readFileSync(join(root, 'config')))
          .get('core')
          ?.get('collection-id') || undefined,
    files: isBareMode(mode) ? bareFiles(root, mode, transport) : archiveFiles(transport),
    resolveRef,
    listRefs,
    listNames: async (): Promise<string[]> => summary?.refs.map(({ name }) => name) ?? [...files.keys()].sort(),
    remoteFile: (remote: string) => findRemoteFile(root, remote),
    deltaCatalog: async (): Promise<DeltaCatalog> => ({ listed: listLocalDeltas(root), indexed: false }),
  };
}

/** A directory with no refs, such as one that holds a single delta. */
export function directorySource(root: string, transport: Transport, traffic: Traffic): Source {
  return {
    label: root,
    isLocal: true,
    concurrency: CONCURRENCY,
    traffic,
    main: transport,
    content: transport,
    files: archiveFiles(transport),
    confirm: async (): Promise<void> => {},
    resolveRef: (ref: string): Promise<Checksum> => Promise.reject(unknownRef(root, ref, [])),
    listRefs: async (): Promise<[]> => [],
    listNames: async (): Promise<[]> => [],
    deltaCatalog: async (): Promise<DeltaCatalog> => ({ listed: [], indexed: false }),
  };
}

export function listLocalDeltas(root: string): DeltaName[] {
  const list = (...parts: string[]): string[] => ifPresent(() => readdirSync(join(root, 'deltas', ...parts))) ?? [];
  return list().flatMap((prefix) => list(prefix).flatMap((rest) => parseDeltaDirectory(prefix + rest) ?? []));
}
