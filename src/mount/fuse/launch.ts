/*
 * A FUSE mount is served by a process of its own, which outlives the one that starts it. They talk over its standard
 * streams, a line each: it says when it is ready to mount, is told to, and says how that went.
 */
import { spawn } from 'node:child_process';
import { readSync, writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { CfstoreError, classify, type ErrorCode } from '../../errors.js';
import { ImageView } from '../../formats/erofs/image-view.js';
import type { VerityDigest } from '../../formats/ids.js';
import { MappedFile } from '../../native/mapping.js';
import { startSession } from '../../native/mount.js';
import { ownCommand } from '../../own-command.js';
import { mountSource } from '../../store/in-use/table.js';
import type { Repository } from '../../store/repository.js';
import type { MountFlags } from '../flags.js';
import { ObjectReader } from './contents.js';
import { ImageFilesystem } from './filesystem.js';
import { checkFuse, FUSE_FLAGS, FUSERMOUNT_FLAGS, mountFuse } from './fusermount.js';
import { serveConnection } from './session.js';

/** The server's descriptor for the image. Holding it open also tells gc that the image is in use. */
const IMAGE_FD = 3;

export interface FuseRequest extends MountFlags {
  repository: Repository;
  image: VerityDigest;
  target: string;
}

interface Answer {
  failure?: { code: ErrorCode; problem: string; remedy: string | undefined };
}

/** Resolves once the image is mounted. `makeRoom` runs just before that. */
export async function startFuseServer(request: FuseRequest, imageFd: number, makeRoom: () => void): Promise<void> {
  checkFuse();
  const [program, ...args] = ownCommand();
  const child = spawn(program, [...args, 'serve-fuse', JSON.stringify(request)], {
    cwd: '/',
    stdio: ['pipe', 'pipe', 'ignore', imageFd],
    // The server keeps next to nothing, so a large young generation would only be idle memory.
    env: { ...process.env, NODE_OPTIONS: '--max-semi-space-size=2' },
  });
  const [input, output] = [child.stdin as Writable, child.stdout as Readable];
  // A failure to start or to write also ends the server's output, so `expectSuccess` reports it.
  child.on('error', () => {}).unref();
  input.on('error', () => {});
  const answers = createInterface({ input: output })[Symbol.asyncIterator]();
  const expectSuccess = async (): Promise<void> => {
    const { value } = await answers.next();
    if (!value) throw new CfstoreError('SYSTEM', `the FUSE server, ${[program, ...args].join(' ')}, did not start`);
    const { failure } = JSON.parse(value) as Answer;
    if (failure) throw new CfstoreError(failure.code, failure.problem, failure.remedy);
  };
  try {
    await expectSuccess();
    makeRoom();
    input.write('\n');
    await expectSuccess();
  } finally {
    input.destroy();
    output.destroy();
  }
}

/** The server's side of `startFuseServer`. It blocks until the image is unmounted. */
export async function runFuseServer(argument: string): Promise<void> {
  const { repository, image, target, flags, context } = JSON.parse(argument) as FuseRequest;
  const answer = (message: Answer): void => void writeSync(1, `${JSON.stringify(message)}\n`);
  let serve: () => void;
  try {
    const file = new MappedFile(IMAGE_FD, image);
    // Objects are opened from within the repository, since the mount may cover its path.
    process.chdir(repository.path);
    const objects = new ObjectReader({ ...repository, path: '.' });
    const filesystem = new ImageFilesystem(new ImageView(file.bytes), objects);
    answer({});
    if (readSync(0, Buffer.alloc(1)) === 0) return;
    const options = [
      ...FUSE_FLAGS,
      ...flags.filter((flag) => FUSERMOUNT_FLAGS.includes(flag)),
      `fsname=${mountSource(image)}`,
      'subtype=cfstore',
    ];
    const connection = await mountFuse(target, context ? [...options, `context="${context}"`] : options);
    // The server leaves its starter's process group only now, since an automount point holds up every other group.
    startSession();
    serve = (): void => serveConnection(connection, filesystem, () => !file.faulted);
  } catch (thrown) {
    const error = classify(thrown);
    if (!(error instanceof CfstoreError)) throw error;
    return answer({ failure: { code: error.code, problem: error.problem, remedy: error.remedy } });
  }
  answer({});
  serve();
}
