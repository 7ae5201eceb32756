/* The summary and Flatpak's index of summaries. Each holds the time that it was made, and has its signatures beside it. */
import { problemOf } from '../../errors.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { MAX_METADATA_SIZE, tooLarge } from '../../formats/limits.js';
import { ENGINES, signaturesIn, withSignatures } from '../../formats/ostree/signatures.js';
import { summarySignaturePath } from '../../formats/ostree/summary.js';
import { indexSignaturePath } from '../../formats/ostree/summary-index.js';
import { type OperationOptions, warn } from '../../operation.js';
import type { Archive } from '../archive.js';
import type { Signers } from '../signing.js';

const LAST_MODIFIED = 'ostree.summary.last-modified';

export interface SignedFile {
  path: string;
  /** A second home for the signatures, named after the content, which no cache can pair with other content. */
  namedSignature(bytes: Buffer): string;
}

export const SUMMARY_FILE: SignedFile = { path: 'summary', namedSignature: summarySignaturePath };
export const INDEX_FILE: SignedFile = { path: 'summary.idx', namedSignature: indexSignaturePath };

/** Null if it is absent, or damaged. */
export function readPrevious<T>(
  archive: Archive,
  { path }: SignedFile,
  parse: (bytes: Buffer) => T,
  options: OperationOptions,
): T | null {
  try {
    const bytes = archive.read(path);
    return bytes ? parse(bytes) : null;
  } catch (error) {
    warn(options, `replacing ${path}: ${problemOf(error)}`);
    return null;
  }
}

/** From both homes. After an interrupted publish only the named one fits, and after ostree has signed, only the other. */
export function readSignatures(archive: Archive, file: SignedFile, bytes: Buffer): gv.Dictionary {
  const named = archive.readDictionary(file.namedSignature(bytes));
  const beside = archive.readDictionary(`${file.path}.sig`);
  return ENGINES.reduce((all, engine) => withSignatures(all, engine, signaturesIn(beside, engine)), named);
}

/**
 * Stages the file after its signatures. `encode` gives it with a time. The time stays if the content and the keys do, and
 * otherwise goes up, so that a client never keeps a signature of the old keys for a file that it takes to be unchanged.
 */
export async function stageSignedFile(
  archive: Archive,
  file: SignedFile,
  previousMetadata: gv.Dictionary,
  encode: (time: gv.Entry<gv.Variant>) => Buffer,
  signers: Signers,
): Promise<{ bytes: Buffer; changed: boolean }> {
  const encodeAt = (time: bigint): Buffer => encode(gv.entryOf(LAST_MODIFIED, gv.uint64be, time));
  const previousTime = gv.lookup(previousMetadata, LAST_MODIFIED, gv.uint64be) ?? 0n;
  const same = encodeAt(previousTime);
  const signatures = archive.read(`${file.path}.sig`);
  const hasSameKeys = async (): Promise<boolean> =>
    signatures
      ? archive.has(file.namedSignature(same), signatures) &&
        (await signers.areSignersOf(same, archive.readDictionary(`${file.path}.sig`)))
      : signers.isEmpty;
  if (archive.has(file.path, same) && (await hasSameKeys())) return { bytes: same, changed: false };

  const now = BigInt(Math.floor(Date.now() / 1000));
  const bytes = encodeAt(now > previousTime ? now : BigInt.asUintN(64, previousTime + 1n));
  if (bytes.length > MAX_METADATA_SIZE) throw tooLarge(`the new ${file.path}`, MAX_METADATA_SIZE);
  if (!signers.isEmpty) {
    const signature = gv.encode(gv.dictionary, await signers.sign(bytes));
    for (const path of [file.namedSignature(bytes), `${file.path}.sig`]) archive.stage(path, signature);
  }
  archive.stage(file.path, bytes);
  return { bytes, changed: true };
}
