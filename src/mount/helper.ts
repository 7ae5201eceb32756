/* What `mount.cfstore` makes of the options that mount(8) hands it, from /etc/fstab or a mount unit. */
import { CfstoreError, ifPresent } from '../errors.js';
import { type OperationOptions, warn } from '../operation.js';
import { listMounts } from '../store/in-use/list.js';
import { resolveImageOrRevision } from '../store/refs/revisions.js';
import { openRepository } from '../store/repository.js';
import { quote } from '../text.js';
import { isMountFlag, parseMountFlags, splitOptions } from './flags.js';
import { type MountOptions, type MountResult, mount } from './mount.js';
import { imagesMountedAt } from './placement.js';

/** These are for mount(8) and systemd, or ask for what an image does anyway. */
const IGNORED =
  /^(defaults|(no)?auto|nofail|_netdev|(no)?users?|user=.*|owner|group|comment=.*|[xX]-.*|rw|a?sync|dirsync|silent|loud|(no)?(rel|dir|strict)?atime|(no)?lazytime|seclabel)$/;
const SWITCHES: Record<string, MountOptions | undefined> = {
  remount: { replace: true },
  noverity: { requireVerity: false },
  fuse: { fuse: true },
};

export interface HelperRequest extends OperationOptions {
  source: string;
  target: string;
  /** The text of each `-o`. */
  options: string[];
  /** Passes over options that are not known. */
  sloppy?: boolean | undefined;
  /** Does all but mount. */
  fake?: boolean | undefined;
}

function parseOptions({ options, sloppy }: HelperRequest): MountOptions & { repo?: string } {
  const parsed: MountOptions & { repo?: string } = {};
  let flags: string[] = [];
  const all = options.flatMap(splitOptions);
  for (const option of all) {
    const [, name, path] = /^(repo|upperdir|workdir)="?(.+?)"?$/s.exec(option) ?? [];
    if (name) Object.assign(parsed, { [name]: path });
    else if (isMountFlag(option)) flags.push(option);
    else if (isMountFlag(`no${option}`)) flags = flags.filter((flag) => flag !== `no${option}`);
    else if (Object.hasOwn(SWITCHES, option)) Object.assign(parsed, SWITCHES[option]);
    else if (!sloppy && option !== 'ro' && !IGNORED.test(option)) {
      const remedy = 'Use repo=, upperdir=, workdir=, nosuid, nodev, noexec, context=, noverity or fuse.';
      throw new CfstoreError('USAGE', `${quote(option)} is not a mount option of cfstore`, remedy);
    }
  }
  if (parsed.upperdir && all.findLast((option) => option === 'ro' || option === 'rw') === 'ro')
    throw new CfstoreError('USAGE', 'ro cannot go with upperdir=', 'Leave one of them out.');
  parseMountFlags(flags);
  return { ...parsed, options: flags };
}

/**
 * Null if nothing had to be mounted. `mount -a` cannot tell that a line is mounted already, since the kernel shows the
 * image's digest in place of its source, so that is found out here.
 */
export async function mountAsHelper(request: HelperRequest): Promise<MountResult | null> {
  const { source, target, signal, onEvent } = request;
  const { repo, ...options } = parseOptions(request);
  const repository = openRepository(repo);
  const wanted = resolveImageOrRevision(repository, source);
  if (request.fake) return null;
  const [present] = ifPresent(() => imagesMountedAt(target)) ?? [];
  const mounted = present && !options.replace && listMounts(repository).find(({ entry }) => entry.id === present.id);
  if (!mounted) return mount(repository, source, target, { ...options, signal, onEvent });

  const { image, record } = mounted;
  const isSame = wanted.ref
    ? record?.ref === wanted.ref
    : wanted.image
      ? image === wanted.image
      : record?.commit === wanted.commit;
  if (isSame) return null;
  // Mounting on top would undo a switch that was made by hand.
  const problem = `${target} already has an image of this repository`;
  if (record)
    throw new CfstoreError('UNSUPPORTED', `${problem}, which is not ${quote(source)}`, 'Switch it with -o remount.');
  warn(request, `${problem}, and is left as it is`);
  return null;
}
