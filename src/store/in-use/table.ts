/* The kernel's table of this process's mounts. */
import { readFileSync, readlinkSync } from 'node:fs';
import { ifPresent } from '../../errors.js';
import { decodeUtf8 } from '../../formats/bytes.js';
import type { VerityDigest } from '../../formats/ids.js';
import { O_PATH, withDescriptor } from '../../native/files.js';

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
  /** Those of this mount, and then those of its filesystem. */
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

function unescapeField(field = ''): string {
  return decodeUtf8(field.replace(/\\([0-7]{3})/g, (_, digits) => String.fromCharCode(Number.parseInt(digits, 8))));
}

/** Empty without /proc. */
export function readMountTable(): MountEntry[] {
  const lines = ifPresent(() => readFileSync('/proc/self/mountinfo', 'latin1').split('\n').filter(Boolean)) ?? [];
  return lines.map((line) => {
    const fields = line.split(' ');
    const [id, parent, device = '', root, target, own] = fields;
    const [type = '', source, shared] = fields.slice(fields.indexOf('-', 6) + 1);
    return {
      id: Number(id),
      parent: Number(parent),
      device,
      root: unescapeField(root),
      target: unescapeField(target),
      type,
      source: unescapeField(source),
      // An SELinux context is in quotes, and may have commas.
      options: `${own},${shared}`.match(/(?:[^,"]|"[^"]*")+/g)?.map(unescapeField) ?? [],
      isFilesystemWritable: shared?.startsWith('rw') ?? false,
    };
  });
}

export interface MountPoint {
  /** With no symlink in it. */
  path: string;
  /** The mount that the path is on. */
  holder: MountEntry | undefined;
  /** What is mounted right there, the visible one first. */
  stack: MountEntry[];
  /** What is mounted on directories of those. */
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
