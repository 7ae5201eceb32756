/* What a commit needs to be booted. */
import { CfstoreError, damaged, hasCode } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import { refusePart } from '../formats/ostree/partial-commit.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { type OperationOptions, warn } from '../operation.js';
import { findPath, isFile, type Place } from '../store/browse/paths.js';
import { missingFiles, openCommit, readCommitStream } from '../store/commits.js';
import type { Repository } from '../store/repository.js';
import { plural } from '../text.js';

interface Requirement {
  /** Any one of them will do. A slash at the end asks for a real directory. */
  paths: string[];
  purpose: string;
  /** Whether the initramfs fails without it. */
  isVital?: boolean;
}

export const INIT_PATHS: string[] = ['/sbin/init', '/usr/lib/systemd/systemd', '/etc/init', '/bin/init'];
const INIT: Requirement = { paths: INIT_PATHS, purpose: 'to start, unless init= names another' };

/** composefs-setup-root mounts only on what the image has. */
const FOR_STOCK_INITRAMFS: Requirement[] = [
  { paths: ['/etc/'], purpose: 'to mount the writable /etc on', isVital: true },
  { paths: ['/var/'], purpose: 'to mount the shared /var on', isVital: true },
  { paths: ['/sysroot/'], purpose: 'to mount the disk on, through which the running system updates itself' },
  INIT,
  ...['/dev/', '/proc/', '/run/', '/sys/'].map((path) => ({ paths: [path], purpose: 'for init to mount on' })),
];

/** Undefined if the commit does not have it. */
export function findIfPresent(tree: CommitTree, path: string, follow = true): Place | undefined {
  try {
    return findPath(tree, path, { follow });
  } catch (error) {
    if (!hasCode(error, 'NOT_FOUND')) throw error;
    return undefined;
  }
}

/** A slash at the end asks for a real directory, and no slash for a file or a link to one. */
export function hasPath(tree: CommitTree, path: string): boolean {
  const wantsDirectory = path.endsWith('/');
  const place = findIfPresent(tree, path.replace(/\/$/, ''), !wantsDirectory);
  return place !== undefined && isFile(place) !== wantsDirectory;
}

/** Throws unless all of the commit is stored. */
export async function openWholeCommit(
  repository: Repository,
  commit: Checksum,
): Promise<{ stream: PackedSplitstream; tree: CommitTree }> {
  const stream = readCommitStream(repository, commit);
  const tree = openCommit(commit, stream, repository.algorithm);
  refusePart(commit, tree.commit);
  const missing = await missingFiles(repository, tree);
  if (missing > 0) throw damaged(`it lacks the content of ${plural(missing, 'file')}`);
  return { stream, tree };
}

function check(tree: CommitTree, requirements: Requirement[], remedy: string, options: OperationOptions): string[] {
  const unmet = requirements.filter(({ paths }) => !paths.some((path) => hasPath(tree, path)));
  const nameOf = ({ paths: [path = ''] }: Requirement): string => path.replace(/\/$/, '');
  if (unmet.some(({ isVital }) => isVital))
    throw new CfstoreError('UNSUPPORTED', `it lacks ${unmet.map(nameOf).join(', ')}`, remedy);
  for (const requirement of unmet) warn(options, `the image lacks ${nameOf(requirement)} ${requirement.purpose}`);
  return unmet.map(nameOf);
}

/** Throws if a boot by composefs-setup-root would fail for certain, and warns of the rest. Returns what is lacking. */
export function checkPreparable(tree: CommitTree, options: OperationOptions): string[] {
  const remedy = hasPath(tree, '/usr/etc/')
    ? 'It has OSTree\'s layout, with /usr/etc: boot it with "cfstore deploy".'
    : 'Its publisher must add them.';
  return check(tree, FOR_STOCK_INITRAMFS, remedy, options);
}

/** The same for our own setup-root, which supplies the mount points that are absent. */
export function checkDeployable(tree: CommitTree, options: OperationOptions): void {
  const blocked = ['/etc', '/var', '/sysroot'].find(
    (path) => findIfPresent(tree, path, false) && !hasPath(tree, `${path}/`),
  );
  if (blocked)
    throw new CfstoreError(
      'UNSUPPORTED',
      `its ${blocked} is not a directory`,
      'Its publisher must make it one, or leave it out.',
    );
  const etc = { paths: ['/usr/etc/', '/etc/'], purpose: 'to start /etc from', isVital: true };
  check(tree, [etc, INIT], 'Its publisher must add /usr/etc or /etc.', options);
}
