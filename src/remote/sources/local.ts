import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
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
import {
  type DeltaCatalog,
  fetchMode,
  fetchRefFile,
  isArchiveMode,
  notOstree,
  refInSummary,
  type Source,
  unknownRef,
} from './source.js';
import { fetchSummary } from './summaries.js';
import { SummaryCache } from './summary-cache.js';

/** Enough to keep the ingest threads busy while a large file streams. */
const CONCURRENCY = 4;

/** Each ref's file, by its name: `REF` for the repository's own, `REMOTE:REF` for those it has pulled. */
export function listLocalRefs(root: string): Map<string, string> {
  const filesUnder = (folder: string): string[] =>
    (ifPresent(() => readdirSync(join(root, folder), { recursive: true, withFileTypes: true })) ?? [])
      .filter((item) => !item.isDirectory())
      .map((item) => relative(join(root, folder), join(item.parentPath, item.name)));
  return new Map([
    ...filesUnder('refs/heads').map((name): [string, string] => [name, `refs/heads/${name}`]),
    ...filesUnder('refs/remotes').map((name): [string, string] => [name.replace('/', ':'), `refs/remotes/${name}`]),
  ]);
}

/** Refs come from their files, since a summary on disk may be out of date, unless the summary must be signed. */
export async function openLocalSource(
  root: string,
  verifier: Verifier,
  signal: AbortSignal | undefined,
): Promise<Source> {
  if (!existsSync(root)) throw notOstree(root, 'it does not exist');
  const traffic = { requests: 0, bytes: 0 };
  const transport = directoryTransport(root, traffic);
  const mode = await fetchMode(transport, root, signal);
  if (!isArchiveMode(mode) && !isBareMode(mode)) {
    const remedy = 'Copy it into an archive repository with "ostree pull-local".';
    throw new CfstoreError('UNSUPPORTED', `${root} has the repository mode ${quote(mode)}`, remedy);
  }

  const cache = new SummaryCache({ repository: null, readOnly: true }, null, root);
  const summary = verifier.isRequired
    ? await fetchSummary({ transport, cache, verifier, expected: undefined, label: root, signal })
    : null;

  async function resolveRef(ref: string): Promise<Checksum> {
    if (summary) return refInSummary(summary, root, ref);
    const refs = listLocalRefs(root);
    const [name, ...others] = refs.has(ref)
      ? [ref]
      : [...refs.keys()].filter((candidate) => candidate.endsWith(`:${ref}`));
    if (others.length > 0) {
      throw new CfstoreError(
        'AMBIGUOUS',
        `several remotes of ${root} have ${quote(ref)}`,
        `Name one, such as ${name}.`,
      );
    }
    const commit = name && (await fetchRefFile(transport, refs.get(name) as string, signal));
    if (!commit) throw unknownRef(root, ref, [...refs.keys()]);
    return commit;
  }

  async function listRefs(): Promise<{ name: string; commit: Checksum }[]> {
    if (summary) return summary.refs.map(({ name, head }) => ({ name, commit: head.commit }));
    const refs: { name: string; commit: Checksum }[] = [];
    for (const [name, path] of [...listLocalRefs(root)].sort()) {
      const commit = await fetchRefFile(transport, path, signal);
      if (commit) refs.push({ name, commit });
    }
    return refs;
  }

  return {
    ...directorySource(root, transport, traffic),
    collection:
      parseKeyFile(readFileSync(join(root, 'config')))
        .get('core')
        ?.get('collection-id') || undefined,
    files: isBareMode(mode) ? bareFiles(root, mode, transport) : archiveFiles(transport),
    resolveRef,
    listRefs,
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
    deltaCatalog: async (): Promise<DeltaCatalog> => ({ listed: [], indexed: false }),
  };
}

export function listLocalDeltas(root: string): DeltaName[] {
  const list = (...parts: string[]): string[] => ifPresent(() => readdirSync(join(root, 'deltas', ...parts))) ?? [];
  return list().flatMap((prefix) => list(prefix).flatMap((rest) => parseDeltaDirectory(prefix + rest) ?? []));
}
