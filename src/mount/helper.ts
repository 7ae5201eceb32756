/* What `mount.cfstore` makes of the options that mount(8) hands it, from /etc/fstab or a mount unit. */
import { readdirSync } from 'node:fs';
import { CfstoreError, ifPossible, ifPresent, isSystemError, withContext } from '../errors.js';
import { remount } from '../native/mount.js';
import { type OperationOptions, warn } from '../operation.js';
import { readWord } from '../options/check.js';
import { type Row, rowsOf } from '../options/table.js';
import { listMounts, type RepositoryMount } from '../store/in-use/list.js';
import { identityOf } from '../store/in-use/records.js';
import { hasLostServer, hasUpper, isFuse, type MountEntry } from '../store/in-use/table.js';
import { isAbandoned } from '../store/pending.js';
import { type Resolved, resolveImageOrRevision } from '../store/refs/revisions.js';
import { openRepository, type Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { flagsOf, isMountFlag, type MountFlags, parseMountFlags, splitOptions } from './flags.js';
import { FUSE_FLAGS } from './fuse/fusermount.js';
import { type MountOptions, type MountResult, mountWithFlags } from './mount.js';
import { imagesMountedAt, withMountLock } from './placement.js';
import { refuseContradictions } from './settings.js';
import { revisionOfSource } from './source.js';
import { explainPrivilege } from './unmount.js';

/** Options that are for mount(8) and systemd, or that make no difference to an overlay. */
const IGNORED =
  /^(defaults|(no)?(auto|users?|owner|group|iversion|mand)|nofail|_netdev|(user|comment|u?helper)=.*|[xX]-.*|silent|loud|norelatime|seclabel)$/;
const SWITCHES: Record<string, MountOptions | undefined> = {
  remount: { replace: true },
  noverity: { requireVerity: false },
  fuse: { fuse: true },
  'on-demand': { onDemand: true },
  'no-background': { background: false },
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

function parseOptions(given: string[], { sloppy }: HelperRequest): MountOptions & { repo?: string } {
  // A line that does not say `noverity` asks for the check, whatever the mount that it replaces had.
  const parsed: MountOptions & { repo?: string } = { requireVerity: true };
  for (const option of given) {
    const [, name, path] = /^(repo|upperdir|workdir|record)="?(.+?)"?$/s.exec(option) ?? [];
    const seconds = /^fetch-timeout=(.*)/s.exec(option)?.[1];
    if (name) Object.assign(parsed, { [name]: path });
    else if (seconds !== undefined)
      parsed.fetchTimeout = readWord('fetch-timeout=', rowsOf('mount').fetchTimeout as Row, seconds) as number;
    else if (Object.hasOwn(SWITCHES, option)) Object.assign(parsed, SWITCHES[option]);
    else if (!sloppy && !isMountFlag(option) && !IGNORED.test(option)) {
      const remedy =
        'Use repo=, upperdir=, workdir=, context=, noverity, fuse, on-demand, or a flag that any filesystem takes.';
      throw new CfstoreError('USAGE', `${quote(option)} is not a mount option of cfstore`, remedy);
    }
  }
  refuseContradictions(parsed);
  return parsed;
}

/** Does what mount(8) asks. Null if no image had to be mounted. */
export async function mountAsHelper(request: HelperRequest): Promise<MountResult<string | null> | null> {
  const { source, target, signal, onEvent } = request;
  const given = request.options.flatMap(splitOptions);
  const flags = parseMountFlags(given);
  // Only an automounter can put a FUSE mount on its mount point, so `mount -a` has it do that by looking inside.
  if (given.includes('fuse') && !request.fake) ifPossible(() => readdirSync(target));
  const [top] = ifPresent(() => imagesMountedAt(target)) ?? [];
  const present = top && !hasLostServer(top) ? top : undefined;
  // With no line in /etc/fstab, mount(8) hands back the source and the options that the kernel shows, and no repository.
  if (present?.source === source && given.includes('remount') && !given.some((option) => option.startsWith('repo='))) {
    parseOptions(
      given.filter((option) => !present.options.includes(option)),
      request,
    );
    return request.fake ? null : setFlags(present, flags, request);
  }

  const { repo, ...options } = parseOptions(given, request);
  const repository = openRepository(repo);
  if (options.onDemand) return mountLineOnDemand(repository, present, flags, options, request);
  const revision = revisionOfSource(repository, source);
  const wanted = resolveImageOrRevision(repository, revision);
  if (request.fake) return null;
  const requireVerity = repository.sealed && options.requireVerity;
  const mounted = present && listMounts(repository).find(({ entry }) => entry.id === present.id);
  if (mounted && !options.replace) return leaveAlone(mounted, wanted, revision, request);
  if (mounted && needsOnlyFlags(mounted, wanted, flags, { ...options, requireVerity }))
    return setFlags(mounted.entry, flags, request);
  return mountWithFlags(repository, revision, target, { ...options, signal, onEvent }, () => flags);
}

/** A remount that changes no flag switches to what the remote has now. A mount whose server has gone is made again. */
async function mountLineOnDemand(
  repository: Repository,
  present: MountEntry | undefined,
  flags: MountFlags,
  options: MountOptions,
  request: HelperRequest,
): Promise<MountResult<string | null> | null> {
  const { source, target, signal, onEvent } = request;
  const { name } = (await import('./on-demand/mount.js')).parseSource(repository, source, options);
  if (request.fake) return null;
  const mounted = present && listMounts(repository).find(({ entry }) => entry.id === present.id);
  if (mounted && !(mounted.record?.ref === name && isAbandoned(repository, mounted.record))) {
    if (!options.replace) return leaveAlone(mounted, { ref: name }, source, request);
    const changeable = (all: MountFlags): string =>
      all.flags.filter((flag) => flag !== 'ro' || hasUpper(present)).join();
    if (mounted.record?.ref === name && changeable(flagsOf(present)) !== changeable(flags))
      return setFlags(present, flags, request);
  }
  return mountWithFlags(repository, source, target, { ...options, signal, onEvent }, () => flags);
}

/** Whether a mount was made from the wanted name, even if that is a ref that has moved on since. */
function isOfRevision({ image, record }: RepositoryMount, wanted: Partial<Resolved>): boolean {
  if (wanted.ref) return record?.ref === wanted.ref;
  return wanted.image ? image === wanted.image : record?.commit === wanted.commit;
}

/** `mount -a` cannot tell that a line is mounted already, since the kernel shows the image's digest as its source. */
function leaveAlone(
  mounted: RepositoryMount,
  wanted: Partial<Resolved>,
  revision: string,
  request: HelperRequest,
): null {
  if (isOfRevision(mounted, wanted)) return null;
  // Mounting on top would undo a switch that was made by hand.
  const problem = `${request.target} already has an image of this repository`;
  if (mounted.record)
    throw new CfstoreError('UNSUPPORTED', `${problem}, which is not ${quote(revision)}`, 'Switch it with -o remount.');
  warn(request, `${problem}, and is left as it is`);
  return null;
}

/** Whether a remount can keep the filesystem that is there. Any other remount is a switch. */
function needsOnlyFlags(mounted: RepositoryMount, wanted: Resolved, next: MountFlags, options: MountOptions): boolean {
  const { entry, record } = mounted;
  const now = flagsOf(entry);
  // Whoever stops or allows writes, as for a backup, does not expect the files to change.
  if (hasUpper(entry) && now.flags.includes('ro') !== next.flags.includes('ro')) return true;
  const hasUpperdir = !options.upperdir || identityOf(options.upperdir) === record?.upperdir;
  const hasMethod = isFuse(entry)
    ? process.geteuid?.() === 0
    : !options.fuse && options.requireVerity === entry.options.includes('verity=require');
  const hasCommit = isOfRevision(mounted, wanted) && record?.commit === wanted.commit;
  return hasCommit && hasUpperdir && hasMethod && now.context === next.context;
}

function setFlags(entry: MountEntry, { flags }: MountFlags, request: HelperRequest): Promise<null> {
  const fixed = isFuse(entry) ? FUSE_FLAGS : hasUpper(entry) ? [] : (['ro'] as const);
  return withMountLock(request, async () => {
    try {
      remount(entry.target, [...fixed, ...flags]);
      return null;
    } catch (error) {
      const busy = 'Stop the programs that write to it, which "fuser -vm" lists.';
      const remedy = isSystemError(error, 'EBUSY') ? busy : undefined;
      throw withContext(explainPrivilege(error), `cannot remount ${entry.target}`, remedy);
    }
  });
}
