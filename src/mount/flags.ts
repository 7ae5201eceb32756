/* The options of `mount -o`. Only these ever reach the kernel. */
import { existsSync } from 'node:fs';
import { CfstoreError } from '../errors.js';
import type { MountEntry } from '../store/in-use/table.js';
import { quote } from '../text.js';

const RESTRICTIONS = ['nosuid', 'nodev', 'noexec'] as const;
const CONTEXT = /^context=("?)([\w.-]+:[\w.-]+:[\w.-]+(?::[\w.,:-]+)?)\1$/;

export type Restriction = (typeof RESTRICTIONS)[number];

export interface MountFlags {
  restrictions: Restriction[];
  /** The SELinux label that every file gets. */
  context: string | null;
}

/** Splits at commas outside quotes, as mount(8) does. */
export function splitOptions(text: string): string[] {
  return text.match(/(?:[^,"]|"[^"]*"?)+/g)?.flatMap((option) => option.trim() || []) ?? [];
}

export function isMountFlag(option: string): boolean {
  return RESTRICTIONS.some((name) => name === option) || option.startsWith('context=');
}

export function parseMountFlags(options: readonly string[]): MountFlags {
  const flags: MountFlags = { restrictions: RESTRICTIONS.filter((name) => options.includes(name)), context: null };
  for (const option of options) {
    if (!isMountFlag(option)) {
      const remedy = 'Use nosuid, nodev, noexec or context=LABEL.';
      throw new CfstoreError('USAGE', `${quote(option)} is not a mount option of cfstore`, remedy);
    }
    if (!option.startsWith('context=')) continue;
    flags.context = CONTEXT.exec(option)?.[2] ?? null;
    if (!flags.context) {
      const remedy = 'Write it like context=system_u:object_r:usr_t:s0, in double quotes if it has a comma.';
      throw new CfstoreError('USAGE', `${quote(option)} has no SELinux label`, remedy);
    }
  }
  return flags;
}

export function refuseContextWithoutSelinux({ context }: MountFlags): void {
  if (context && !existsSync('/sys/fs/selinux/enforce'))
    throw new CfstoreError('UNSUPPORTED', 'context= needs SELinux, which is not running', 'Leave that option out.');
}

export function flagsOf({ options }: MountEntry): MountFlags {
  return parseMountFlags(options.filter(isMountFlag));
}
