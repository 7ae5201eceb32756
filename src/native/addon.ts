import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { CfstoreError } from '../errors.js';

/** Zero or more on success, else a negated errno. */
export type Status = number;
export type RawHashes = [digest: string, checksum: string | null, size: number, content: Buffer | null];
export type IngestHandle = { readonly __brand: 'IngestHandle' };
export type IngestStep = [handle: IngestHandle, chunks: Uint8Array[], last: boolean];
export type IngestFailure = { fault: string; status: Status };

export interface XzSettings {
  dictionarySize: number;
  literalContextBits: number;
  positionBits: number;
  niceLength: number;
  /** Turns relative calls into absolute ones first, which suits x86 code. */
  x86: boolean;
}

/** What native-shims/addon.c exports. Only this folder calls it. */
interface Addon {
  addBytes(output: Buffer, at: number, a: Buffer, aAt: number, b: Buffer, bAt: number, length: number): void;
  describeErrno(errno: number): string;
  fileSize(path: string): Status;
  findPresent(objects: {
    root: string;
    sealed: boolean;
    digestSize: number;
    digests: Buffer;
    sizes: Float64Array | null;
    present: Uint8Array;
    firstFolder: number;
    endFolder: number;
  }): Promise<null>;
  hasLibdeflate(): boolean;
  hashFiles(paths: string[], headers: (Uint8Array | null)[], algorithm: number): Promise<(RawHashes | Status)[]>;
  ingestDiscard(handle: IngestHandle): void;
  ingestOpen(
    path: string | null,
    header: Uint8Array | null,
    size: number,
    algorithm: number,
    deflated: boolean,
    seal: boolean,
  ): IngestHandle;
  ingestRun(batch: { scratch: Buffer; steps: IngestStep[] }): Promise<(RawHashes | IngestFailure | null)[]>;
  loopConfigure(deviceFd: number, fileFd: number): Status;
  loopFindFree(controlFd: number): Status;
  makeBspatch(pair: [old: Buffer, current: Buffer]): Promise<Buffer>;
  matchBlocks(pair: [old: Buffer, current: Buffer]): Promise<Buffer>;
  mapFile(fd: number, size: number): ArrayBuffer | Status;
  measureVerity(fd: number): string | Status;
  mount(source: string, target: string, type: string, readOnly: boolean, options: string): Status;
  moveObjects(moves: {
    stagingFd: number;
    root: string;
    digests: Buffer;
    names: Buffer;
    statuses: Int32Array;
  }): Promise<Status>;
  probeLease(fd: number): Status;
  lockRecords(fd: number, exclusive: boolean): Status;
  readXattrs(path: string): [name: Buffer, value: Buffer][] | Status;
  releaseMemory(buffer: Buffer): void;
  removeMany(paths: string[]): Promise<Status[]>;
  renameIfAbsent(from: string, to: string): Status;
  setXattr(path: string, name: Uint8Array, value: Uint8Array): Status;
  syncFilesystem(fd: number): Promise<Status>;
  unmapFile(region: ArrayBuffer): void;
  unmount(target: string, lazy: boolean): Status;
  verityDigest(next: () => Uint8Array | undefined, algorithm: number): string;
  xzDecode(job: {
    inputFd: number;
    offset: number;
    buffer: Buffer | null;
    outputFd: number;
    size: number;
    dictionary?: Buffer;
    memoryLimit: number;
    cancelled: Uint8Array;
    held: Uint8Array;
    headStart: number;
  }): Promise<Status>;
  xzEncode(job: XzSettings & { input: Buffer; cancelled: Uint8Array }): Promise<Buffer | Status>;
  zstdCompress(bytes: Uint8Array, level: number): Buffer | Status;
  zstdCompressInto(job: { input: Buffer; output: Buffer; level: number }): Promise<Status>;
  zstdDecompress(bytes: Uint8Array, limit: number): Buffer | Status;
}

/** Loads a compiled module, which is missing if install scripts were skipped or Node has changed since. */
export function requireCompiled<T>(specifier: string): T {
  try {
    return createRequire(import.meta.url)(specifier) as T;
  } catch (cause) {
    // Node gives the reason over several lines, and then its own advice or the stack of modules.
    const [reason = ''] = (cause as Error).message.split(/\nRequire stack:|\. Please /);
    throw new CfstoreError(
      'UNSUPPORTED',
      `cannot load the native part of cfstore: ${reason.replaceAll('\n', ' ')}`,
      'Install a C++ compiler, make and python3, then run "npm rebuild".',
      { cause },
    );
  }
}

let loaded: Addon | undefined;

export function addon(): Addon {
  loaded ??= requireCompiled<Addon>('../../native-shims/build/Release/shims.node');
  return loaded;
}

const ERRNO_NAMES = new Map<number, string>([
  ...Object.entries(constants.errno).map(([name, errno]): [number, string] => [errno, name]),
  [constants.errno.EAGAIN, 'EAGAIN'],
  [constants.errno.ENOTSUP, 'ENOTSUP'],
  [15, 'ENOTBLK'],
]);

export function errnoName(status: Status): string {
  return ERRNO_NAMES.get(-status) ?? `E${-status}`;
}

/** An error shaped like those of `node:fs`. */
export function systemError(status: Status, syscall: string, path?: string): NodeJS.ErrnoException {
  const code = errnoName(status);
  const description = addon()
    .describeErrno(-status)
    .replace(/^./, (first) => first.toLowerCase());
  const message = `${code}: ${description}, ${syscall}${path === undefined ? '' : ` '${path}'`}`;
  return Object.assign(new Error(message), { code, errno: status, syscall, path });
}

export function checkStatus(status: Status, syscall: string, path?: string): number {
  if (status < 0) throw systemError(status, syscall, path);
  return status;
}
