import { nameOfErrno } from '../errors.js';
import { loadAddon } from './loader.js';

/** Zero or more on success, else a negated errno. */
export type Status = number;
export type RawHashes = [digest: string, checksum: string | null, size: number, content: Buffer | null];
export type Owner = [uid: number, gid: number];
export type IngestHandle = { readonly __brand: 'IngestHandle' };
export type UnpackerHandle = { readonly __brand: 'UnpackerHandle' };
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
  actAs<T>(owner: Owner, work: () => T): T;
  addBytes(output: Buffer, at: number, a: Buffer, aAt: number, b: Buffer, bAt: number, length: number): void;
  attachMount(mountFd: number, target: string, beneath: boolean): Status;
  bindWritable(fd: number): Status;
  changeMount(target: string, flags: number): Status;
  collectGarbage(): void;
  createMount(
    request: {
      type: string;
      attributes: number;
      options: [key: string, value: string | null][];
      layerFd: number;
      triggerFd: number;
      directories: [fd: number, path: string][];
    },
    fd: number,
  ): Status;
  describeErrno(errno: number): string;
  exchange(one: string, other: string): Status;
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
  gatherMembers(source: Buffer, width: number, members: Int32Array, target: Buffer, stride: number): void;
  gatherPieces(sources: readonly DataView[], pieces: Int32Array, target: Buffer): void;
  hasLibdeflate(): boolean;
  hashFiles(
    paths: (string | Buffer)[],
    headers: (Uint8Array | null)[],
    algorithm: number,
  ): Promise<(RawHashes | Status)[]>;
  ingestDiscard(handle: IngestHandle): void;
  ingestOpen(
    path: string | null,
    header: Uint8Array | null,
    size: number,
    algorithm: number,
    deflated: boolean,
    seal: boolean,
    owner: Owner | null,
  ): IngestHandle;
  ingestRun(batch: { scratch: Buffer; steps: IngestStep[] }): Promise<(RawHashes | IngestFailure | null)[]>;
  limitMallocSlack(bytes: number): void;
  lockFile(fd: number, exclusive: boolean): Status;
  lockRecords(fd: number, exclusive: boolean): Status;
  loopConfigure(deviceFd: number, fileFd: number): Status;
  loopFindFree(controlFd: number): Status;
  makeBspatch(pair: [old: Buffer, current: Buffer]): Promise<Buffer>;
  makeNode(path: Buffer, mode: number, device: number): Status;
  matchBlocks(pair: [old: Buffer, current: Buffer]): Promise<Buffer>;
  mapFile(fd: number, size: number): ArrayBuffer | Status;
  measureVerity(fd: number): string | Status;
  moveObjects(moves: {
    stagingFd: number;
    root: string;
    owner: Owner | null;
    digests: Buffer;
    names: Buffer;
    statuses: Int32Array;
  }): Promise<Status>;
  probeLease(fd: number): Status;
  readXattrs(path: string | Buffer): [name: Buffer, value: Buffer][] | Status;
  receiveDescriptor(socket: number): Status;
  releaseMemory(buffer: Buffer): void;
  removeMany(paths: string[]): Promise<Status[]>;
  removeXattr(path: string | Buffer, name: Buffer): Status;
  renameIfAbsent(from: string, to: string): Status;
  setXattr(path: string | Buffer, name: Uint8Array, value: Uint8Array): Status;
  socketPair(): [number, number] | Status;
  syncFilesystem(fd: number): Promise<Status>;
  trimMalloc(): void;
  unmapFile(region: ArrayBuffer): void;
  startSession(): Status;
  unmount(target: string, lazy: boolean): Status;
  unpackerClose(handle: UnpackerHandle): void;
  unpackerOpen(format: number, xzMemoryLimit: number): UnpackerHandle | Status;
  unpackerStep(handle: UnpackerHandle, input: Uint8Array | null, output: Buffer): Status;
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

let loaded: Addon | undefined;

export function addon(): Addon {
  loaded ??= loadAddon() as Addon;
  return loaded;
}

export function errnoName(status: Status): string {
  return nameOfErrno(-status);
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
