/* The flags of a mount, from `mount -o`, from mount(8) or from the mount table. Only these ever reach the kernel. */
import { existsSync } from 'node:fs';
import { CfstoreError } from '../errors.js';
import type { KernelFlag } from '../native/mount.js';
import { hasUpper, type MountEntry } from '../store/in-use/table.js';
import { quote } from '../text.js';

/** Each flag, with the words by which mount(8) takes it back. */
const OPPOSITES: Record<KernelFlag, readonly string[]> = {
  ro: ['rw'],
  nosuid: ['suid'],
  nodev: ['dev'],
  noexec: ['exec'],
  nosymfollow: ['symfollow'],
  noatime: ['atime', 'relatime', 'strictatime'],
  strictatime: ['nostrictatime', 'relatime', 'noatime'],
  nodiratime: ['diratime'],
  sync: ['async'],
  dirsync: [],
  lazytime: ['nolazytime'],
};
const KERNEL_FLAGS = Object.keys(OPPOSITES) as KernelFlag[];
/** The flags that the command's own `-o` takes. */
const RESTRICTIONS: readonly string[] = ['nosuid', 'nodev', 'noexec'];
const CONTEXT = /^context=("?)([\w.-]+:[\w.-]+:[\w.-]+(?::[\w.,:-]+)?)\1$/;

export interface MountFlags {
  flags: KernelFlag[];
  /** The SELinux label that every file gets. */
  context: string | null;
}

/** Splits at commas outside quotes, as mount(8) does. */
export function splitOptions(text: string): string[] {
  return text.match(/(?:[^,"]|"[^"]*"?)+/g)?.flatMap((option) => option.trim() || []) ?? [];
}

function isContext(option: string): boolean {
  return option.startsWith('context=');
}

/** Whether `parseMountFlags` gives the option a meaning. */
export function isMountFlag(option: string): boolean {
  return isContext(option) || KERNEL_FLAGS.some((flag) => flag === option || OPPOSITES[flag].includes(option));
}

/** Reads options as mount(8) does: of two that contradict each other, the later counts. It passes over all but flags. */
export function parseMountFlags(options: readonly string[]): MountFlags {
  const isSet = (flag: KernelFlag): boolean =>
    options.findLast((option) => option === flag || OPPOSITES[flag].includes(option)) === flag;
  return { flags: KERNEL_FLAGS.filter(isSet), context: options.filter(isContext).map(labelOf).at(-1) ?? null };
}

function labelOf(option: string): string {
  const label = CONTEXT.exec(option)?.[2];
  if (label) return label;
  const remedy = 'Write it like context=system_u:object_r:usr_t:s0, in double quotes if it has a comma.';
  throw new CfstoreError('USAGE', `${quote(option)} has no SELinux label`, remedy);
}

/** Reads the command's own `-o`. */
export function parseRestrictions(options: readonly string[]): MountFlags {
  const unknown = options.find((option) => !RESTRICTIONS.includes(option) && !isContext(option));
  if (unknown === undefined) return parseMountFlags(options);
  const remedy = 'Use nosuid, nodev, noexec or context=LABEL.';
  throw new CfstoreError('USAGE', `${quote(unknown)} is not a mount option of cfstore`, remedy);
}

/** Puts the result of `parseRestrictions` in place of a mount's own, and keeps the flags that `-o` cannot name. */
export function withRestrictions({ flags }: MountFlags, given: MountFlags): MountFlags {
  return { ...given, flags: [...flags.filter((flag) => !RESTRICTIONS.includes(flag)), ...given.flags] };
}

export function refuseContextWithoutSelinux({ context }: MountFlags): void {
  if (context && !existsSync('/sys/fs/selinux/enforce'))
    throw new CfstoreError('UNSUPPORTED', 'context= needs SELinux, which is not running', 'Leave that option out.');
}

/** The flags that were set on a mount. `ro` is a choice only where there is an upper directory. */
export function flagsOf(entry: MountEntry): MountFlags {
  const choices = entry.options.filter((option) => option !== 'rw' && (option !== 'ro' || hasUpper(entry)));
  // The table shows strictatime as the absence of noatime and relatime.
  return parseMountFlags(['strictatime', ...choices]);
}
