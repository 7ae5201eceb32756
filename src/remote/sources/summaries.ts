/* Fetches a server's summary, plain or Flatpak's indexed one, checks it, and keeps it for next time. */
import { hash } from 'node:crypto';
import { sleep } from '../../concurrency.js';
import { CfstoreError, hasCode, ifPossible, malformed, withContext } from '../../errors.js';
import type { SummaryHash } from '../../formats/config/mirror-lists.js';
import { type Checksum, checksumOf } from '../../formats/ids.js';
import { MAX_METADATA_SIZE } from '../../formats/limits.js';
import { parseSummary, type Summary, summarySignaturePath } from '../../formats/ostree/summary.js';
import { parseSummaryIndex, type SummaryIndex } from '../../formats/ostree/summary-index.js';
import { type OperationOptions, warn } from '../../operation.js';
import { orAbsent, readAll, readWithHead, type Transport } from '../transport/transport.js';
import { isRefusal } from '../trust/verdicts.js';
import type { Verifier } from '../trust/verifier.js';
import type { CachedFile, SummaryCache } from './summary-cache.js';

/** Milliseconds before each new try. A publisher replaces a summary and its signature one after the other. */
const REFETCH_DELAYS = [0, 500, 1500];

export interface SummaryAccess extends Pick<OperationOptions, 'onEvent'> {
  transport: Transport;
  cache: SummaryCache;
  verifier: Verifier;
  /** From a metalink. */
  expected: SummaryHash | undefined;
  label: string;
  signal: AbortSignal | undefined;
}

/** Null if the server has none, and none is required. */
export async function fetchSummary(access: SummaryAccess): Promise<Summary | null> {
  // cfstore also publishes each signature under its summary's checksum, where no cache can pair them wrongly.
  const signaturePaths = (bytes: Buffer, fresh: boolean): string[] => [
    ...(fresh ? [summarySignaturePath(bytes)] : []),
    'summary.sig',
  ];
  const summary = await fetchSigned(access, 'summary', signaturePaths, parseSummary);
  if (summary || !(access.verifier.isRequired || access.expected)) return summary;
  throw new CfstoreError(
    'UNSIGNED',
    `${access.label} has no summary, and its configuration demands one`,
    'Check the URL.',
  );
}

export function fetchSummaryIndex(access: SummaryAccess): Promise<SummaryIndex | null> {
  // The first is named after the index's content, so it cannot be out of step with it.
  const signaturePaths = (bytes: Buffer): string[] => [`summaries/${checksumOf(bytes)}.idx.sig`, 'summary.idx.sig'];
  return fetchSigned(access, 'summary.idx', signaturePaths, parseSummaryIndex);
}

/** It has no signature of its own: the index vouches for its checksum. */
export async function fetchSubsummary(
  { transport, cache, label, signal }: SummaryAccess,
  name: string,
  id: Checksum,
): Promise<Summary> {
  const cached = cache.read(`subsummary ${name}`)?.bytes;
  if (cached && checksumOf(cached) === id) return parseSummary(cached);
  try {
    const { gunzip } = await import('../../formats/gzip.js');
    const bytes = gunzip(
      await readAll(transport, { path: `summaries/${id}.gz`, signal }, MAX_METADATA_SIZE),
      MAX_METADATA_SIZE,
    );
    if (checksumOf(bytes) !== id) throw malformed('it does not match its checksum in summary.idx');
    cache.write(`subsummary ${name}`, { bytes });
    return parseSummary(bytes);
  } catch (error) {
    throw withContext(error, `cannot read the ${name} summary of ${label}`, 'The server may be mid-update; try again.');
  }
}

interface SignedFile {
  bytes: Buffer;
  signature: Buffer;
}

async function fetchSigned<T>(
  access: SummaryAccess,
  path: string,
  signaturePaths: (bytes: Buffer, fresh: boolean) => string[],
  parse: (bytes: Buffer) => T,
): Promise<T | null> {
  const { cache, verifier, label, signal } = access;
  let served: SignedFile | undefined;
  const attempt = async (fresh: boolean): Promise<T | null> => {
    served = undefined;
    const file = await fetchCurrent(access, path, fresh);
    if (!file) return null;
    if (verifier.isRequired) {
      const signature =
        (file.wasCached && cache.read(`${path}.sig`)?.bytes) ||
        (await fetchFirst(access, signaturePaths(file.bytes, fresh), fresh));
      if (signature) served = { bytes: file.bytes, signature };
      await verifier.verifyFile('it', file.bytes, signature);
      if (signature) cache.write(`${path}.sig`, { bytes: signature });
    }
    const parsed = parse(file.bytes);
    if (!file.wasCached) cache.write(path, file);
    return parsed;
  };

  for (let tries = 0; ; tries++) {
    try {
      return await attempt(tries > 0);
    } catch (error) {
      const delay = REFETCH_DELAYS[tries];
      if (delay !== undefined && (isRefusal(error) || hasCode(error, 'MALFORMED'))) {
        await sleep(delay, signal);
        continue;
      }
      const earlier = isRefusal(error) && served && (await findEarlierPair(access, path, served));
      if (!earlier) throw withContext(error, `cannot read the ${path} of ${label}`);
      const problem = `the ${path} of ${label} does not match its signature, as when a server is mid-update`;
      warn(access, `${problem}; going on with the last one that did, which may lack newer commits`);
      return parse(earlier.bytes);
    }
  }
}

/**
 * The cached pair, if the server still has one half of it and today's keys accept it.
 * That gives an attacker nothing: serving the other half too would have the same effect.
 */
async function findEarlierPair(
  { cache, verifier, expected }: SummaryAccess,
  path: string,
  served: SignedFile,
): Promise<SignedFile | null> {
  const [bytes, signature] = [cache.read(path)?.bytes, cache.read(`${path}.sig`)?.bytes];
  if (!bytes || !signature || !matchesMetalink(expected, bytes)) return null;
  if (!bytes.equals(served.bytes) && !signature.equals(served.signature)) return null;
  return ifPossible(async () => {
    await verifier.verifyFile('it', bytes, signature);
    return { bytes, signature };
  }, null);
}

function matchesMetalink(expected: SummaryHash | undefined, bytes: Buffer): boolean {
  return !expected || hash(expected.algorithm, bytes, 'hex') === expected.hex;
}

async function fetchCurrent(
  { transport, cache, verifier, expected, signal }: SummaryAccess,
  path: string,
  fresh: boolean,
): Promise<(CachedFile & { wasCached: boolean }) | null> {
  const cached = fresh ? undefined : cache.read(path);
  if (cached && expected && matchesMetalink(expected, cached.bytes)) return { ...cached, wasCached: true };

  const optional = path !== 'summary' || !(verifier.isRequired || expected);
  const request = { path, signal, fresh, optional, cached: expected ? undefined : cached };
  const response = await orAbsent(readWithHead(transport, request, MAX_METADATA_SIZE));
  if (!response) return null;
  if (!response.head) return { ...(cached as CachedFile), wasCached: true };
  if (!matchesMetalink(expected, response.bytes)) throw malformed('it does not match the hash in the metalink');
  const { etag, lastModified } = response.head;
  return { bytes: response.bytes, etag, lastModified, wasCached: false };
}

async function fetchFirst(
  { transport, signal }: SummaryAccess,
  paths: string[],
  fresh: boolean,
): Promise<Buffer | null> {
  for (const path of paths) {
    const bytes = await orAbsent(readAll(transport, { path, signal, fresh }, MAX_METADATA_SIZE));
    if (bytes) return bytes;
  }
  return null;
}
