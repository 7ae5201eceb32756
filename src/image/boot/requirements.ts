/* What a commit needs to be booted. */
import { CfstoreError, hasCode } from '../../errors.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { type OperationOptions, warn } from '../../operation.js';
import { findPath, isFile } from '../../store/browse/paths.js';

interface Requirement {
  /** Any one of them will do. A slash at the end asks for a real directory. */
  paths: string[];
  purpose: string;
  /** Whether composefs-setup-root fails without it. */
  isVital?: boolean;
}

const REQUIREMENTS: Requirement[] = [
  { paths: ['/etc/'], purpose: 'to mount the writable /etc on', isVital: true },
  { paths: ['/var/'], purpose: 'to mount the shared /var on', isVital: true },
  { paths: ['/sysroot/'], purpose: 'to mount the disk on, through which the running system updates itself' },
  {
    paths: ['/sbin/init', '/usr/lib/systemd/systemd', '/etc/init', '/bin/init'],
    purpose: 'to start, unless init= names another',
  },
  ...['/dev/', '/proc/', '/run/', '/sys/'].map((path) => ({ paths: [path], purpose: 'for init to mount on' })),
];

function has(tree: CommitTree, path: string): boolean {
  const wantsDirectory = path.endsWith('/');
  try {
    return isFile(findPath(tree, path.replace(/\/$/, ''), { follow: !wantsDirectory })) !== wantsDirectory;
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND')) throw error;
    return false;
  }
}

/** Throws if the boot would fail for certain, and warns of the rest. Returns what is lacking. */
export function checkBootable(tree: CommitTree, options: OperationOptions): string[] {
  const unmet = REQUIREMENTS.filter(({ paths }) => !paths.some((path) => has(tree, path)));
  const nameOf = ({ paths: [path = ''] }: Requirement): string => path.replace(/\/$/, '');
  if (unmet.some(({ isVital }) => isVital)) {
    const hint = !has(tree, '/etc/') && has(tree, '/usr/etc/') ? ' OSTree keeps /etc in /usr/etc; move it back.' : '';
    throw new CfstoreError(
      'UNSUPPORTED',
      `it lacks ${unmet.map(nameOf).join(', ')}`,
      `Its publisher must add them.${hint}`,
    );
  }
  for (const requirement of unmet) warn(options, `the image lacks ${nameOf(requirement)} ${requirement.purpose}`);
  return unmet.map(nameOf);
}
