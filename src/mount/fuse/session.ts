/*
 * The kernel's FUSE protocol, version 7.31: one read of the connection gives a request, and one write answers it.
 *
 *   request   u32 length, u32 opcode, u64 id, u64 node, u32 uid, u32 gid, u32 pid, u32 0; then its arguments
 *   reply     u32 length, i32 negated errno, u64 id; then its result
 *
 * Numbers are in the machine's byte order, which is little-endian wherever cfstore runs.
 */
import { readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { isSystemError, rethrowUnexpected } from '../../errors.js';
import { readUint64 } from '../../formats/bytes.js';
import type { ImageFilesystem } from './filesystem.js';

const { EIO, ENOSYS, EPROTO } = constants.errno;

export const REQUEST_HEADER = 40;
export const REPLY_HEADER = 16;
const [MAJOR, MINOR] = [7, 31];
/** The largest read: the kernel asks for up to 32 pages, which are 64 KiB each on some machines. */
const MAX_READ = 2 ** 21;
/** The size of the request buffer. The kernel wants room for the largest write, even on a read-only mount. */
export const REQUEST_SIZE: number = 2 ** 17;

/** Flags of an open directory, which let the kernel keep its listing. */
const [KEEP_CACHE, CACHE_LISTING] = [1 << 1, 1 << 3];

export const OPCODE = {
  lookUp: 1,
  forget: 2,
  getAttributes: 3,
  readLink: 5,
  read: 15,
  statfs: 17,
  getXattr: 22,
  listXattrs: 23,
  init: 26,
  openDirectory: 27,
  closeDirectory: 29,
  access: 34,
  interrupt: 36,
  destroy: 38,
  forgetMany: 42,
  listWithAttributes: 44,
} as const;

/** Nothing in an image changes, so the kernel may keep all that it learns, and need not announce an open. */
const FEATURES = {
  asyncRead: 1 << 0,
  listWithAttributes: 1 << 13,
  noOpen: 1 << 17,
  parallelLookups: 1 << 18,
  cacheSymlinks: 1 << 23,
  noOpenDirectory: 1 << 24,
};

/** Answers requests until the filesystem is unmounted. Once `isSound` is false, every answer is EIO. */
export function serveConnection(connection: number, filesystem: ImageFilesystem, isSound: () => boolean): void {
  const request = Buffer.allocUnsafeSlow(REQUEST_SIZE);
  const reply = Buffer.allocUnsafeSlow(REPLY_HEADER + MAX_READ);
  const output = reply.subarray(REPLY_HEADER);
  for (;;) {
    try {
      const length = readSync(connection, request);
      let result = answer(filesystem, request.subarray(0, length), output);
      if (result === null) continue;
      if (!isSound()) result = -EIO;
      const size = REPLY_HEADER + Math.max(result, 0);
      reply.writeUInt32LE(size, 0);
      reply.writeInt32LE(Math.min(result, 0), 4);
      request.copy(reply, 8, 8, 16);
      writeSync(connection, reply, 0, size);
      filesystem.readAhead.prepareNext();
    } catch (error) {
      if (isSystemError(error, 'ENODEV', 'ECONNABORTED')) return;
      // A signal came, or the request was withdrawn.
      if (!isSystemError(error, 'EINTR', 'EAGAIN', 'ENOENT')) throw error;
    }
  }
}

/** The length of the result in `output`, or a negated errno. Null for a request that takes no reply. */
function answer(filesystem: ImageFilesystem, request: Buffer, output: Buffer): number | null {
  const input = request.subarray(REQUEST_HEADER);
  const nameAt = (start: number): string => input.toString('latin1', start, input.indexOf(0, start));
  const room = (at: number): Buffer => output.subarray(0, input.readUInt32LE(at));
  try {
    const node = readUint64(request, 16);
    switch (request.readUInt32LE(4)) {
      case OPCODE.init:
        return negotiate(input, output);
      case OPCODE.lookUp:
        return filesystem.lookUp(node, nameAt(0), output);
      case OPCODE.getAttributes:
        return filesystem.getAttributes(node, output);
      case OPCODE.readLink:
        return filesystem.readLink(node, output);
      case OPCODE.read:
        return filesystem.read(node, readUint64(input, 8), room(16));
      case OPCODE.listWithAttributes:
        return filesystem.list(node, readUint64(input, 8), room(16));
      case OPCODE.getXattr:
        return filesystem.getXattr(node, nameAt(8), room(0), output);
      case OPCODE.listXattrs:
        return filesystem.listXattrs(node, request.readUInt32LE(24), room(0), output);
      case OPCODE.access:
        return filesystem.access(node, input.readUInt32LE(0));
      case OPCODE.statfs:
        return filesystem.statfs(output);
      case OPCODE.openDirectory:
        return openDirectory(output);
      case OPCODE.closeDirectory:
      case OPCODE.destroy:
        return 0;
      case OPCODE.forget:
      case OPCODE.forgetMany:
      case OPCODE.interrupt:
        return null;
      default:
        return -ENOSYS;
    }
  } catch (error) {
    rethrowUnexpected(error);
    return -EIO;
  }
}

/**
 * After ENOSYS the kernel opens directories by itself, which is faster. But fusermount3 clears a mount away only if opening
 * it fails, and systemd must see root's mounts end with their servers, to report a unit and to automount it again.
 */
function openDirectory(output: Buffer): number {
  if (process.geteuid?.() !== 0) return -ENOSYS;
  output.fill(0, 0, 16);
  output.writeUInt32LE(KEEP_CACHE | CACHE_LISTING, 8);
  return 16;
}

export function negotiate(input: Buffer, output: Buffer): number {
  if (input.readUInt32LE(0) !== MAJOR || input.readUInt32LE(4) < MINOR) return -EPROTO;
  const wanted = Object.values(FEATURES).reduce((all, feature) => all | feature);
  output.fill(0, 0, 64);
  output.writeUInt32LE(MAJOR, 0);
  output.writeUInt32LE(MINOR, 4);
  // Readahead stays as the kernel offers it.
  input.copy(output, 8, 8, 12);
  output.writeUInt32LE(input.readUInt32LE(12) & wanted, 12);
  // The largest write, and the unit of times in nanoseconds.
  output.writeUInt32LE(4096, 20);
  output.writeUInt32LE(1, 24);
  return 64;
}
