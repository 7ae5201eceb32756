/* `delta list` and `delta show`. They only describe, so they check no signature. */

import { forEachConcurrently } from '../../../concurrency.js';
import { CfstoreError, withContext } from '../../../errors.js';
import { type DeltaName, formatDeltaName, parseDeltaName } from '../../../formats/delta/names.js';
import type { Fallback, Superblock } from '../../../formats/delta/superblock.js';
import type { Checksum } from '../../../formats/ids.js';
import { ENGINES, type Engine, signaturesIn } from '../../../formats/ostree/signatures.js';
import type { Options } from '../../../options/table.js';
import { locateRemote } from '../../../remote/config/locate.js';
import { withSource } from '../../../remote/sources/open.js';
import type { Source } from '../../../remote/sources/source.js';
import type { Repository } from '../../../store/repository.js';
import { quote, sum } from '../../../text.js';
import { fetchDeltaIndex, fetchSuperblock } from './offers.js';
import { withOfflineDelta } from './offline.js';

export type InspectOptions = Options<'inspect'>;

export interface DeltaInfo extends DeltaName {
  /** When it was made, in Unix seconds. */
  timestamp: number;
  endianness: 'little' | 'big';
  /** The engines that signed the superblock itself. */
  signedWith: Engine[];
  parts: { size: number; contentSize: number; objects: number; inline: boolean }[];
  fallbacks: Fallback[];
  /** Of parts and fallbacks, as served and unpacked. */
  size: number;
  contentSize: number;
}

function inspect<T>(
  repository: Repository | null,
  location: string,
  options: InspectOptions,
  use: (source: Source) => Promise<T>,
): Promise<T> {
  return withSource(
    locateRemote(repository, location, { ...options, verify: false }),
    { repository, readOnly: true },
    options,
    use,
  );
}

/** From the summary's list, or else from the index of each ref's commit. */
export async function listDeltas(
  repository: Repository | null,
  location: string,
  options: InspectOptions = {},
): Promise<DeltaName[]> {
  return inspect(repository, location, options, async (source) => {
    const { listed } = await source.deltaCatalog(null);
    const deltas: DeltaName[] = listed ?? [];
    const addIndex = async (commit: Checksum, signal: AbortSignal): Promise<void> =>
      void deltas.push(...((await fetchDeltaIndex(source, commit, signal)) ?? []));
    const heads = listed ? [] : [...new Set((await source.listRefs()).map(({ commit }) => commit))];
    await forEachConcurrently(heads, source.concurrency, addIndex, options.signal);
    return deltas
      .map(({ from, to }) => ({ from, to }))
      .sort((a, b) => (formatDeltaName(a) < formatDeltaName(b) ? -1 : 1));
  });
}

/** With a `name`, `TO` or `FROM-TO`, the location is a source. Without, it is a delta's file or folder. */
export async function showDelta(
  repository: Repository | null,
  location: string,
  name?: string,
  options: InspectOptions = {},
): Promise<DeltaInfo> {
  if (name === undefined) return withOfflineDelta(location, describe);
  const delta = parseDeltaName(name.toLowerCase());
  if (!delta)
    throw new CfstoreError(
      'USAGE',
      `${quote(name)} is neither TO nor FROM-TO`,
      'Use a name that "cfstore delta list" prints.',
    );
  return inspect(repository, location, options, (source) =>
    fetchSuperblock(source, delta, options.signal).then(describe, (error) =>
      Promise.reject(withContext(error, 'cannot read the delta')),
    ),
  );
}

function describe({ from, to, timestamp, bigEndian, signed, parts, fallbacks }: Superblock): DeltaInfo {
  return {
    from,
    to,
    timestamp,
    endianness: bigEndian ? 'big' : 'little',
    signedWith: ENGINES.filter((engine) => signaturesIn(signed?.signatures ?? [], engine).length > 0),
    parts: parts.map(({ size, contentSize, objects, inline }) => ({
      size,
      contentSize,
      objects: objects.length,
      inline: inline !== null,
    })),
    fallbacks,
    size: sum([...parts, ...fallbacks], ({ size }) => size),
    contentSize: sum([...parts, ...fallbacks], ({ contentSize }) => contentSize),
  };
}
