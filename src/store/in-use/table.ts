/* The kernel's table of mounts. */
import { readdirSync, readFileSync, readlinkSync, statfsSync } from 'node:fs';
import { ifPresent, isSystemError, rethrowUnexpected } from '../../errors.js';
import { decodeUtf8 } from '../../formats/bytes.js';
import type { VerityDigest } from '../../formats/ids.js';
import { O_PATH, withDescriptor } from '../../native/files.js';
import type { Propagation } from '../../native/mount.js';

const SOURCE_PREFIX = 'composefs:';

export interface MountEntry {
  id: number;
  parent: number;
  /** Major and minor, which no other mounted filesystem has at the same time. */
  device: string;
  /** The directory of the filesystem that shows at `target`. */
  root: string;
  target: string;
  type: string;
  source: string;
  propagation: Propagation;
  /** The mount's options, and then its filesystem's. */
  options: string[];
  /** Whether the filesystem takes writes, even if this mount of it does not. */
  isFilesystemWritable: boolean;
}

/** The source that the table shows for an image's mount. cfsctl uses the same. */
export function mountSource(image: VerityDigest): string {
  return SOURCE_PREFIX + image;
}

/** The image that a source names, which may be any text. */
export function imageOfSource(source: string): string | undefined {
  return source.startsWith(SOURCE_PREFIX) ? source.slice(SOURCE_PREFIX.length) : undefined;
}

export function isComposefs({ source }: MountEntry): boolean {
  return source.startsWith('composefs');
}

export function isFuse({ type }: MountEntry): boolean {
  return /^fuse(\.|$)/.test(type);
}

export function hasUpper({ options }: MountEntry): boolean {
  return options.some((option) => option.startsWith('upperdir='));
}

export function isOwnFuse({ options }: MountEntry): boolean {
  return options.includes(`user_id=${process.geteuid?.()}`);
}

/**
 * Whether this is a FUSE mount whose server has gone. statfs always asks the server, where `stat` and `ls` may be
 * answered from the kernel's cache. False for a mount that is covered or is another user's, since neither can be asked.
 */
export function hasLostServer(entry: MountEntry): boolean {
  try {
    if (isOwnFuse(entry) && inspectMountPoint(entry.target).holder?.id === entry.id) statfsSync(entry.target);
    return false;
  } catch (error) {
    rethrowUnexpected(error);
    return isSystemError(error, 'ENOTCONN', 'ECONNABORTED');
  }
}

export function unescapeField(field = ''): string {
  return decodeUtf8(field.replace(/\\([0-7]{3})/g, (_, digits) => String.fromCharCode(Number.parseInt(digits, 8))));
}

function propagationOf(tags: string[]): Propagation {
  const has = (name: string): boolean => tags.some((tag) => tag.startsWith(name));
  if (has('unbindable')) return 'unbindable';
  return has('shared:') ? 'shared' : has('master:') ? 'slave' : 'private';
}

export function listProcesses(): string[] {
  return readdirSync('/proc').filter((name) => /^\d+$/.test(name));
}

/** The mounts that a process sees. Empty without /proc. */
export function readMountTable(pid = 'self'): MountEntry[] {
  const lines = ifPresent(() => readFileSync(`/proc/${pid}/mountinfo`, 'latin1').split('\n').filter(Boolean)) ?? [];
  return lines.map((line) => {
    const fields = line.split(' ');
    const [id, parent, device = '', root, target, own] = fields;
    const separator = fields.indexOf('-', 6);
    const [type = '', source, shared] = fields.slice(separator + 1);
    return {
      id: Number(id),
      parent: Number(parent),
      device,
      root: unescapeField(root),
      target: unescapeField(target),
      type,
      source: unescapeField(source),
      propagation: propagationOf(fields.slice(6, separator)),
      // An SELinux context is in quotes, and may have commas.
      options: `${own},${shared}`.match(/(?:[^,"]|"[^"]*")+/g)?.map(unescapeField) ?? [],
      isFilesystemWritable: shared?.startsWith('rw') ?? false,
    };
  });
}

export interface MountPoint {
  /** The directory's path, with no symlink in it. */
  path: string;
  /** The mount that the path is on. */
  holder: MountEntry | undefined;
  /** What is mounted right there, the visible one first. */
  stack: MountEntry[];
  /** What is mounted on directories inside the mounts of `stack`. */
  inner: MountEntry[];
}

export function inspectMountPoint(directory: string): MountPoint {
  const { path, id } = withDescriptor(directory, O_PATH, (fd) => ({
    path: readlinkSync(`/proc/self/fd/${fd}`),
    id: Number(/^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1'))?.[1]),
  }));
  const table = new Map(readMountTable().map((entry) => [entry.id, entry]));
  const stack: MountEntry[] = [];
  // The root of all mounts is its own parent.
  for (let entry = table.get(id); entry?.target === path && !stack.includes(entry); entry = table.get(entry.parent))
    stack.push(entry);
  const inner = [...table.values()].filter(
    ({ parent, target }) => target !== path && stack.some(({ id }) => id === parent),
  );
  return { path, holder: table.get(id), stack, inner };
}

/** Whether a path is the directory, or below it. Neither may end in a slash. */
export function isWithin(path: string, directory: string): boolean {
  return `${path}/`.startsWith(`${directory}/`);
}
