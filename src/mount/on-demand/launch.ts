/*
 * Starts an on-demand mount's server, a process that outlives the one that mounts. Its request, which may hold a remote's
 * secrets, is a line on its standard input. It answers with a line, and the end of its input says that the mount is made.
 */
import { spawn } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { CfstoreError, type ErrorCode } from '../../errors.js';
import { closing } from '../../native/files.js';
import { createMount } from '../../native/mount.js';
import type { Reserve } from '../../options/kinds.js';
import { ownCommand } from '../../own-command.js';
import type { NetworkOptions } from '../../remote/transport/network.js';
import type { PendingCommit, Progress } from '../../store/pending.js';
import type { Repository } from '../../store/repository.js';

/** The server's descriptors for the FUSE connection, and for the list that it records. */
export const CONNECTION_FD = 3;
export const RECORD_FD = 4;

export interface ServerRequest {
  repository: Repository;
  pending: PendingCommit;
  /** Its folder, as `newServerName` gives it. */
  server: string;
  remote: { name: string | null; config: [string, string][] };
  network: NetworkOptions;
  reserve: Reserve | null;
  background: boolean;
  /** In seconds. */
  fetchTimeout: number | null;
  isRecording: boolean;
}

export type ServerAnswer = { progress: Progress } | { failure: { code: ErrorCode; problem: string; remedy?: string } };

export class ServerProcess {
  /** The FUSE mount, which is attached nowhere. The server ends when neither this nor an overlay has it. */
  readonly triggerFd: number;
  readonly #input: Writable;
  readonly #output: Readable;

  /** It starts before its request is known, so that it loads while the index arrives. `target` is only for `ps` to show. */
  constructor(target: string, recordFd: number | undefined) {
    const [program, ...args] = ownCommand();
    const { child, triggerFd } = closing(openSync('/dev/fuse', 'r+'), (fd) => {
      const settings = { fd: String(fd), rootmode: '40000', user_id: '0', group_id: '0', allow_other: null };
      const triggerFd = createMount({ type: 'fuse', flags: ['ro'], options: Object.entries(settings) });
      const child = spawn(program, [...args, 'serve-on-demand', target], {
        cwd: '/',
        detached: true,
        stdio: ['pipe', 'pipe', 'ignore', fd, recordFd ?? 'ignore'],
        // One pool thread always waits for the kernel, and others may wait for the disk.
        env: { ...process.env, NODE_OPTIONS: '--max-semi-space-size=2', UV_THREADPOOL_SIZE: '12' },
      });
      return { child, triggerFd };
    });
    // A failure to start or to write also ends the server's output, so `start` reports it.
    child.on('error', () => {}).unref();
    this.triggerFd = triggerFd;
    this.#input = (child.stdin as Writable).on('error', () => {});
    this.#output = child.stdout as Readable;
  }

  /** Resolves once the server answers the kernel. */
  async start(request: ServerRequest): Promise<Progress> {
    this.#input.write(`${JSON.stringify(request)}\n`);
    const { value } = await createInterface({ input: this.#output })[Symbol.asyncIterator]().next();
    if (!value) throw new CfstoreError('SYSTEM', `its server, ${ownCommand().join(' ')}, did not start`);
    const answer = JSON.parse(value) as ServerAnswer;
    if ('progress' in answer) return answer.progress;
    throw new CfstoreError(answer.failure.code, answer.failure.problem, answer.failure.remedy);
  }

  close(): void {
    closeSync(this.triggerFd);
    this.#input.destroy();
    this.#output.destroy();
  }
}
