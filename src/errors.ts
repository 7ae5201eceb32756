import { constants } from 'node:os';
import { printable, withoutSecrets } from './text.js';

export type ErrorCode =
  /** The call or the command line is wrong. */
  | 'USAGE'
  /** Input does not follow its format, or does not match its checksum. */
  | 'MALFORMED'
  /** Input is past a stated limit. */
  | 'LIMIT'
  | 'NOT_FOUND'
  | 'AMBIGUOUS'
  | 'NOT_A_REPOSITORY'
  /** Valid, but beyond this release or this system. */
  | 'UNSUPPORTED'
  /** Something already in the repository is missing or wrong. */
  | 'DAMAGED'
  | 'LOCKED'
  | 'NETWORK'
  /** A signature was required, and there is none. */
  | 'UNSIGNED'
  | 'UNKNOWN_KEY'
  | 'EXPIRED_KEY'
  | 'REVOKED_KEY'
  | 'BAD_SIGNATURE'
  /** The commit is meant for another ref or collection. */
  | 'BINDING'
  /** The commit is older than the one the ref has. */
  | 'DOWNGRADE'
  | 'NO_SPACE'
  /** The job cannot fit in the memory that there is, or that was allowed. */
  | 'NO_MEMORY'
  | 'PERMISSION'
  /** Any other failed system call. */
  | 'SYSTEM';

/** Every expected failure. The message is one line that is safe to print: what failed, then what to do. */
export class CfstoreError extends Error {
  override readonly name: string = 'CfstoreError';
  readonly code: ErrorCode;
  readonly problem: string;
  readonly remedy: string | undefined;

  constructor(code: ErrorCode, problem: string, remedy?: string, options?: ErrorOptions) {
    const [safeProblem, safeRemedy] = [withoutSecrets(problem), remedy && withoutSecrets(remedy)];
    // The cause of a message that had a secret has it too, and a stack trace shows the cause.
    super(printable(remedy ? `${safeProblem}. ${safeRemedy}` : safeProblem), safeProblem === problem ? options : {});
    this.code = code;
    this.problem = safeProblem;
    this.remedy = safeRemedy;
  }
}

export function malformed(problem: string): CfstoreError {
  return new CfstoreError('MALFORMED', problem);
}

export function damaged(problem: string): CfstoreError {
  return new CfstoreError('DAMAGED', problem, 'Run "cfstore fsck --repair".');
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is CfstoreError {
  return error instanceof CfstoreError && codes.includes(error.code);
}

export function isSystemError(error: unknown, ...codes: string[]): error is NodeJS.ErrnoException {
  if (!(error instanceof Error && 'syscall' in error && 'code' in error)) return false;
  return codes.length === 0 || codes.includes(codeOf(error as NodeJS.ErrnoException));
}

const ERRNO_NAMES = new Map<number, string>([
  ...Object.entries(constants.errno).map(([name, errno]): [number, string] => [errno, name]),
  [constants.errno.EAGAIN, 'EAGAIN'],
  [constants.errno.ENOTSUP, 'ENOTSUP'],
  [15, 'ENOTBLK'],
  [117, 'EUCLEAN'],
]);

export function nameOfErrno(errno: number): string {
  return ERRNO_NAMES.get(errno) ?? `E${errno}`;
}

/** libuv has no name for some errors, such as an exceeded quota, and calls them unknown. */
function codeOf({ code, errno }: NodeJS.ErrnoException): string {
  return errno && /^unknown/i.test(String(code)) ? nameOfErrno(-errno) : String(code);
}

/** Rethrows a bug, an abort or a lack of memory. They say nothing about what was tried, so no fallback may hide them. */
export function rethrowUnexpected(error: unknown): void {
  if (error instanceof CfstoreError ? error.code === 'NO_MEMORY' : !isSystemError(error)) throw error;
}

/** The result of `attempt`, or `fallback` after an expected failure. It is for a caller that can do without. */
export function ifPossible<T, F = undefined>(attempt: () => Promise<T>, fallback?: F): Promise<T | F>;
export function ifPossible<T, F = undefined>(attempt: () => T, fallback?: F): T | F;
export function ifPossible(attempt: () => unknown, fallback?: unknown): unknown {
  const recover = (error: unknown): unknown => {
    rethrowUnexpected(error);
    return fallback;
  };
  try {
    const result = attempt();
    return result instanceof Promise ? result.catch(recover) : result;
  } catch (error) {
    return recover(error);
  }
}

export const FREE_SPACE = 'Free some space and try again; "cfstore gc --keep 0 --staging-hours 0" frees all it can.';
const GET_ACCESS = 'Check the permissions, or run as a user who has them.';
const CHECK_DISK = 'Check the disk and its filesystem; dmesg may say more.';
const UNNAMED_ERRORS: Record<string, string | undefined> = {
  EDQUOT: 'disk quota exceeded',
  ESTALE: 'stale file handle',
  EUCLEAN: 'the filesystem is corrupt',
};
const SYSTEM_ERRORS: Record<string, [ErrorCode, string] | undefined> = {
  ENOSPC: ['NO_SPACE', FREE_SPACE],
  EDQUOT: ['NO_SPACE', FREE_SPACE],
  EACCES: ['PERMISSION', GET_ACCESS],
  EPERM: ['PERMISSION', GET_ACCESS],
  EROFS: ['PERMISSION', 'Mount the filesystem read-write and try again.'],
  EIO: ['SYSTEM', CHECK_DISK],
  EUCLEAN: ['SYSTEM', CHECK_DISK],
  EMFILE: ['SYSTEM', 'Raise the limit on open files (ulimit -n).'],
  ENOENT: ['NOT_FOUND', 'Check the path.'],
};

/** Turns a failed system call into a CfstoreError. Anything else passes through. */
export function classify(error: unknown): unknown {
  if (!isSystemError(error)) return error;
  const name = codeOf(error);
  const [code, remedy] = SYSTEM_ERRORS[name] ?? ['SYSTEM', undefined];
  const problem = error.message.replace(/^E[A-Z\d]+: /, '').replace(/^unknown[^,]*/i, UNNAMED_ERRORS[name] ?? name);
  return new CfstoreError(code, problem, remedy, { cause: error });
}

/** Says what was being done. `remedy` applies if the error brought none. Bugs and aborts pass through. */
export function withContext(error: unknown, context: string, remedy?: string): unknown {
  const known = classify(error);
  if (!(known instanceof CfstoreError)) return error;
  return new CfstoreError(known.code, `${context}: ${known.problem}`, known.remedy ?? remedy, { cause: known });
}

/** What went wrong, without the remedy. Rethrows bugs and aborts. */
export function problemOf(error: unknown): string {
  const known = classify(error);
  if (!(known instanceof CfstoreError)) throw error;
  return printable(known.problem);
}

/** The result of `attempt`, or undefined if the file it needs is not there. */
export function ifPresent<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (isSystemError(error, 'ENOENT', 'ENOTDIR')) return undefined;
    throw error;
  }
}
