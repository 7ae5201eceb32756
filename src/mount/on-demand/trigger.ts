/*
 * A FUSE filesystem that serves no bytes. The overlay looks for a file's content in these layers, at its first open:
 *
 *   objects/ :: wait :: late/ :: fail
 *
 * A stored file is found in the first, and the server hears nothing. `wait` holds a lookup until the file has been linked into
 * `late/`, and then says that it has none, so that the kernel goes on. A folder cannot be a layer twice, hence the links.
 * The program gets the error of the last layer, so `fail` is there to give one that is never "no such file".
 */
import { read, readFileSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { promisify } from 'node:util';
import { ifPossible, isSystemError } from '../../errors.js';
import { readUint64, writeUint64 } from '../../formats/bytes.js';
import { S_IFDIR } from '../../formats/inode.js';
import { negotiate, OPCODE, REPLY_HEADER, REQUEST_HEADER, REQUEST_SIZE } from '../fuse/session.js';

const { EIO, ENOENT, ENOSYS } = constants.errno;
const [ROOT, WAIT, FAIL] = [1, 2, 3];
const [ENTRY_SIZE, ATTRIBUTES_SIZE, STATFS_SIZE] = [128, 104, 80];
const FOR_EVER = 2 ** 31;
/** A process that is killed never asks for its error. */
const MAX_ERRORS = 4096;

const maskOf = (...signals: NodeJS.Signals[]): bigint =>
  signals.reduce((mask, signal) => mask | (1n << BigInt(constants.signals[signal] - 1)), 0n);
/** Programs get these in passing, and do not expect them to fail an open. */
const PASSING = maskOf(
  'SIGCHLD',
  'SIGURG',
  'SIGWINCH',
  'SIGPROF',
  'SIGVTALRM',
  'SIGIO',
  'SIGCONT',
  'SIGSTOP',
  'SIGTSTP',
);

export interface Lookup {
  /** In hex. */
  digest: string;
  /** The strongest signal that the waiting thread has been sent. */
  signalled(): 'fatal' | 'handled' | null;
}

/** Resolves to 0 once the file is in `late/`, or to the errno for the program. */
export type LookupHandler = (lookup: Lookup) => Promise<number>;

/** The kernel reports only the first signal of a wait, and not which it was. */
function pendingSignal(thread: number): ReturnType<Lookup['signalled']> {
  const status = ifPossible(() => readFileSync(`/proc/${thread}/status`, 'latin1'));
  if (!status) return 'handled';
  const mask = (field: string): bigint => BigInt(`0x${new RegExp(`^${field}:\\s*(\\w+)`, 'm').exec(status)?.[1] ?? 0}`);
  const pending = (mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk');
  return pending & maskOf('SIGKILL') ? 'fatal' : pending & ~PASSING ? 'handled' : null;
}

function putAttributes(output: Buffer, at: number, node: number): Buffer {
  writeUint64(output, at, node);
  output.writeUInt32LE(S_IFDIR | 0o555, at + 60);
  output.writeUInt32LE(2, at + 64);
  return output;
}

function directoryEntry(node: number, seconds: number): Buffer {
  const output = Buffer.alloc(ENTRY_SIZE);
  writeUint64(output, 0, node);
  writeUint64(output, 16, seconds);
  writeUint64(output, 24, FOR_EVER);
  return putAttributes(output, 40, node);
}

export class Trigger {
  readonly #connection: number;
  readonly #onLookup: LookupHandler;
  /** The lookups that are held, by their ids, and whether each has been interrupted. */
  readonly #held = new Map<bigint, boolean>();
  /** By thread: what `fail` is to tell it. */
  readonly #errors = new Map<number, number>();
  #serial = 0;

  constructor(connection: number, onLookup: LookupHandler) {
    this.#connection = connection;
    this.#onLookup = onLookup;
  }

  /** Resolves when the last mount that has this filesystem has gone. */
  async serve(): Promise<void> {
    const [buffer, readRequest] = [Buffer.allocUnsafeSlow(REQUEST_SIZE), promisify(read)];
    for (;;) {
      try {
        const { bytesRead } = await readRequest(this.#connection, buffer, 0, buffer.length, null);
        this.#handle(buffer.subarray(0, bytesRead));
      } catch (error) {
        if (isSystemError(error, 'ENODEV', 'ECONNABORTED')) return;
        if (!isSystemError(error, 'EINTR', 'EAGAIN', 'ENOENT')) throw error;
      }
    }
  }

  #handle(request: Buffer): void {
    const [id, node, input] = [request.readBigUInt64LE(8), readUint64(request, 16), request.subarray(REQUEST_HEADER)];
    const opcode = request.readUInt32LE(4);
    if (opcode === OPCODE.lookUp) {
      this.#lookUp(id, node, input.toString('latin1', 0, input.indexOf(0)), request.readUInt32LE(32));
    } else if (opcode === OPCODE.interrupt) {
      if (this.#held.has(input.readBigUInt64LE())) this.#held.set(input.readBigUInt64LE(), true);
    } else if (opcode !== OPCODE.forget && opcode !== OPCODE.forgetMany) {
      this.#reply(id, this.#describe(opcode, node, input));
    }
  }

  #describe(opcode: number, node: number, input: Buffer): Buffer | number {
    const output = Buffer.alloc(ATTRIBUTES_SIZE);
    if (opcode === OPCODE.getAttributes) return putAttributes(output, 16, node);
    if (opcode === OPCODE.init) {
      const length = negotiate(input, output);
      return length < 0 ? -length : output.subarray(0, length);
    }
    if (opcode !== OPCODE.statfs) return ENOSYS;
    // The block size, and the longest name.
    output.writeUInt32LE(4096, 40);
    output.writeUInt32LE(255, 44);
    return output.subarray(0, STATFS_SIZE);
  }

  #lookUp(id: bigint, node: number, name: string, thread: number): void {
    if (node === ROOT) {
      this.#reply(id, directoryEntry(name === 'wait' ? WAIT : FAIL, FOR_EVER));
    } else if (node === FAIL) {
      this.#reply(id, this.#errors.get(thread) ?? EIO);
      this.#errors.delete(thread);
    } else if (node === WAIT) {
      // Each lookup gets a folder of its own. In a shared one, a second thread would wait for the first, deaf to signals.
      const isPrefix = /^[\da-f]{2}$/.test(name);
      this.#reply(id, isPrefix ? directoryEntry(256 * ++this.#serial + Number.parseInt(name, 16), 0) : ENOENT);
    } else {
      void this.#hold(id, (node % 256).toString(16).padStart(2, '0') + name, thread);
    }
  }

  async #hold(id: bigint, digest: string, thread: number): Promise<void> {
    this.#held.set(id, false);
    const errno = await this.#onLookup({
      digest,
      signalled: () => (this.#held.get(id) ? pendingSignal(thread) : null),
    });
    this.#held.delete(id);
    this.#errors.delete(thread);
    if (errno !== 0) this.#errors.set(thread, errno);
    if (this.#errors.size > MAX_ERRORS) this.#errors.delete(this.#errors.keys().next().value as number);
    this.#reply(id, ENOENT);
  }

  /** `result` is the bytes, or an errno. The write fails only if nobody waits for it any more. */
  #reply(id: bigint, result: Buffer | number): void {
    const reply = Buffer.concat([Buffer.alloc(REPLY_HEADER), ...(typeof result === 'number' ? [] : [result])]);
    reply.writeUInt32LE(reply.length, 0);
    reply.writeInt32LE(typeof result === 'number' ? -result : 0, 4);
    reply.writeBigUInt64LE(id, 8);
    ifPossible(() => writeSync(this.#connection, reply));
  }
}
