import { CfstoreError, malformed } from '../errors.js';
import { addon, errnoName, type IngestFailure, type IngestHandle, type Owner, systemError } from './addon.js';
import { ALGORITHM_ID, type Algorithm, type FileHashes, toHashes } from './hashing.js';

export interface IngestSpec {
  /** The file to create. Without one, the content (128 bytes at most) comes back in the result. */
  path: string | null;
  /** What OSTree hashes before the content, or null to compute no checksum. */
  header: Uint8Array | null;
  /** The size of the content. Not a byte more is written. */
  size: number;
  deflated: boolean;
  algorithm: Algorithm;
  seal: boolean;
  /** Whom root creates the file as. */
  owner?: Owner | null;
}

export interface NativeFile {
  readonly spec: IngestSpec;
  readonly handle: IngestHandle;
}

export interface Step {
  file: NativeFile;
  chunks: Uint8Array[];
  last: boolean;
}

export function openNativeFile(spec: IngestSpec): NativeFile {
  const { path, header, size, algorithm, deflated, seal, owner = null } = spec;
  return { spec, handle: addon().ingestOpen(path, header, size, ALGORITHM_ID[algorithm], deflated, seal, owner) };
}

/** Removes an unfinished file. It must not be in a running step. */
export function discardNativeFile(file: NativeFile): void {
  addon().ingestDiscard(file.handle);
}

/**
 * Advances each file off the main thread. A step gives null if its file is unfinished, and an error if
 * the file failed and is gone. A deflated file that comes in one step and fits in `scratch` goes fastest.
 */
export async function runSteps(steps: Step[], scratch: Buffer): Promise<(FileHashes | Error | null)[]> {
  const results = await addon().ingestRun({
    scratch,
    steps: steps.map(({ file, chunks, last }) => [file.handle, chunks, last]),
  });
  return results.map((result, index) => {
    if (result === null) return null;
    return Array.isArray(result) ? toHashes(result) : toError(result, (steps[index] as Step).file.spec);
  });
}

export function hasLibdeflate(): boolean {
  return addon().hasLibdeflate();
}

function toError({ fault, status }: IngestFailure, { path, size }: IngestSpec): Error {
  switch (fault) {
    case 'oversized':
      return malformed(`it is oversized: there is more than the ${size} bytes it declares`);
    case 'truncated':
      return malformed(`it is truncated: it ends before the ${size} bytes it declares are complete`);
    case 'trailing':
      return malformed('it is oversized: bytes follow the end of its compressed data');
    case 'garbled':
      return malformed('it is corrupt: its compressed data does not decode');
  }
  if (fault === 'seal' && errnoName(status) === 'EBADMSG') {
    return new CfstoreError('SYSTEM', `${path} changed between writing and sealing`, 'Check the disk and the memory.');
  }
  return systemError(status, fault, path ?? undefined);
}
