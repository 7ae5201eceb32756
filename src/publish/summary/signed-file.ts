/* The summary and Flatpak's index of summaries. Each holds the time that it was made, and has its signatures beside it. */
import * as gv from '../../formats/gvariant/codecs.js';
import { MAX_METADATA_SIZE, tooLarge } from '../../formats/limits.js';
import { ENGINES, signaturesIn, withSignatures } from '../../formats/ostree/signatures.js';
import { summarySignaturePath } from '../../formats/ostree/summary.js';
import { indexSignaturePath } from '../../formats/ostree/summary-index.js';
import { type OperationOptions, warn } from '../../operation.js';
import type { Archive } from '../archive.js';
import type { Signers } from '../signing.js';
import { damageOf } from '../storage/storage.js';

const LAST_MODIFIED = 'ostree.summary.last-modified';
/** How many early signatures of failed jobs are carried on. Clients refuse a file that has too many. */
const MAX_CARRIED = 32;

export interface SignedFile {
  path: string;
  /** A second home for the signatures, named after the content, which no cache can pair with other content. */
  namedSignature(bytes: Buffer): string;
}

export const SUMMARY_FILE: SignedFile = { path: 'summary', namedSignature: summarySignaturePath };
export const INDEX_FILE: SignedFile = { path: 'summary.idx', namedSignature: indexSignaturePath };

/** Null if it is absent, or damaged. */
export async function readPrevious<T>(
  archive: Archive,
  { path }: SignedFile,
  parse: (bytes: Buffer) => T | Promise<T>,
  options: OperationOptions,
): Promise<T | null> {
  try {
    const bytes = await archive.read(path);
    return bytes ? await parse(bytes) : null;
  } catch (error) {
    warn(options, `replacing ${path}: ${damageOf(error)}`);
    return null;
  }
}

/** From both homes, since after ostree has signed only the one beside it fits. After a failure, that may have another file's too. */
export async function readSignatures(archive: Archive, file: SignedFile, bytes: Buffer): Promise<gv.Dictionary> {
  const named = await archive.readDictionary(file.namedSignature(bytes));
  if (archive.followsFailure && named.length > 0) return named;
  const beside = await archive.readDictionary(`${file.path}.sig`);
  return ENGINES.reduce((all, engine) => withSignatures(all, engine, signaturesIn(beside, engine)), named);
}

export interface NextFile {
  file: SignedFile;
  bytes: Buffer;
  changed: boolean;
  /** Null if it is not signed, or has not changed. */
  signatures: gv.Dictionary | null;
}

/**
 * Makes the file, and signs it. `encode` gives it with a time. The time stays if the content and the keys do, and
 * otherwise goes up, so that a client never keeps a signature of the old keys for a file that it takes to be unchanged.
 */
export async function makeSignedFile(
  archive: Archive,
  file: SignedFile,
  previousMetadata: gv.Dictionary,
  encode: (time: gv.Entry<gv.Variant>) => Buffer,
  signers: Signers,
): Promise<NextFile> {
  const encodeAt = (time: bigint): Buffer => encode(gv.entryOf(LAST_MODIFIED, gv.uint64be, time));
  const previousTime = gv.lookup(previousMetadata, LAST_MODIFIED, gv.uint64be) ?? 0n;
  const same = encodeAt(previousTime);
  const hasSameKeys = async (): Promise<boolean> => {
    const signatures = await archive.read(`${file.path}.sig`);
    if (!signatures) return signers.isEmpty;
    const isOurs = await archive.has(file.namedSignature(same), signatures);
    return isOurs && signers.areSignersOf(same, await archive.readDictionary(`${file.path}.sig`));
  };
  if ((await archive.has(file.path, same)) && (await hasSameKeys()))
    return { file, bytes: same, changed: false, signatures: null };

  const now = BigInt(Math.floor(Date.now() / 1000));
  const bytes = encodeAt(now > previousTime ? now : BigInt.asUintN(64, previousTime + 1n));
  if (bytes.length > MAX_METADATA_SIZE) throw tooLarge(`the new ${file.path}`, MAX_METADATA_SIZE);
  return { file, bytes, changed: true, signatures: signers.isEmpty ? null : await signers.sign(bytes) };
}

/** With those that came early from a job that has stalled, since its file may yet arrive in place of ours. */
async function signaturesOfPrevious(
  archive: Archive,
  file: SignedFile,
  previous: Buffer | undefined,
): Promise<gv.Dictionary> {
  let signatures: gv.Dictionary = [];
  try {
    if (previous) signatures = await readSignatures(archive, file, previous);
    const beside = previous && archive.followsFailure ? await archive.readDictionary(`${file.path}.sig`) : [];
    return withSignatures(signatures, 'ed25519', signaturesIn(beside, 'ed25519').slice(-MAX_CARRIED));
  } catch (error) {
    // Signatures that cannot be read serve no client.
    damageOf(error);
    return signatures;
  }
}

/**
 * No storage replaces two files at once. The signatures go last, since libostree keeps whatever summary it finds beside
 * them until they change again. One good ed25519 signature is enough for a client, so the new ones also join the old
 * beforehand. That cannot be done with GPG, which stops at the first bad signature.
 */
export async function stageSignedFile(archive: Archive, next: NextFile, previous: Buffer | undefined): Promise<void> {
  const { file, bytes, changed, signatures } = next;
  const beside = `${file.path}.sig`;
  if (!changed) return;
  const encoded = signatures && gv.encode(gv.dictionary, signatures);
  if (encoded) archive.put(file.namedSignature(bytes), encoded);
  const early = signaturesIn(signatures ?? [], 'ed25519');
  const earlier = early.length > 0 ? await signaturesOfPrevious(archive, file, previous) : [];
  if (earlier.length > 0) archive.put(beside, gv.encode(gv.dictionary, withSignatures(earlier, 'ed25519', early)));
  archive.endStep();
  archive.put(file.path, bytes);
  archive.endStep();
  if (encoded) archive.put(beside, encoded);
  else await archive.removeIfPresent(beside);
  archive.endStep();
}
