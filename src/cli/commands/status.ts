import type { Command } from 'commander';
import type { BootOptions } from '../../boot/machine.js';
import type { DeploymentStatus, Status } from '../../boot/status.js';
import { describeEndOfLife } from '../../store/refs/end-of-life-text.js';
import type { BootStatus, ImageStatus, MountStatus, PendingStatus, RefStatus } from '../../store/status.js';
import { abbreviate, formatSize, formatTime, plural, printable, shellWord } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';
import { table } from '../table.js';
import { describeProgress } from './mount.js';

const REASONS = { earlier: 'to roll back to', mounted: 'in use', boot: 'for booting' };

export function statusCommand(program: Command, context: Context): void {
  const command = program
    .command('status')
    .description('show the refs, what is mounted and booted, and whether it is up to date; asks no server');
  addOptions(command, 'boot')
    .addHelpText('after', examples('status'))
    .action(async (given: BootOptions) => {
      const { status } = await import('../../boot/status.js');
      const result = await status(await context.openRepository(), given);
      context.print(result, () => describe(result));
    });
}

function describe({
  path,
  sealed,
  refs,
  mounts,
  booted,
  prepared,
  deployments,
  onDemand,
  interruptedPulls,
  kept,
}: Status): string[] {
  const isDeployed = (image: string): boolean => deployments.some((other) => other.entry && other.image === image);
  const bootImages = [
    ...(booted ? [booted] : []),
    ...prepared.filter(({ image }) => image !== booted?.image && !isDeployed(image)),
  ];
  const sections: [title: string, lines: string[]][] = [
    ['Refs', table(refs.map(refRow))],
    [
      'End of life',
      refs.flatMap(({ name, endOfLife }) => (endOfLife ? printable(`${name}: ${describeEndOfLife(endOfLife)}`) : [])),
    ],
    ['Mounts', table(mounts.map(mountRow))],
    ['On demand', table(onDemand.map(pendingRow))],
    ['Boot', table(bootImages.map((image) => bootRow(image, image === booted)))],
    ['Deployed', table(deployments.map(deploymentRow))],
    [
      'Interrupted pulls',
      table(
        interruptedPulls.map(({ targets, bytes, time }) => [
          targets.join(' ') || '?',
          formatSize(bytes),
          formatTime(time),
        ]),
      ),
    ],
    [
      'Kept by gc',
      table(
        kept.map(({ commit, reasons }) => [abbreviate(commit), reasons.map((reason) => REASONS[reason]).join(', ')]),
      ),
    ],
  ];
  return [
    `${printable(path)}, ${sealed ? 'sealed with' : 'without'} fs-verity${refs.length === 0 ? ', has no refs' : ''}`,
    ...sections.flatMap(([title, lines]) => (lines.length > 0 ? ['', `${title}:`, ...lines] : [])),
  ];
}

function refRow({ name, commit, version, timestamp, signers, partOf }: RefStatus): string[] {
  if (!commit || timestamp === null) return [name, 'damaged'];
  const signedBy = signers.map((signer) => signer.name ?? `${signer.engine} key ${abbreviate(signer.key)}`).join(', ');
  return [
    name,
    abbreviate(commit),
    version ?? '-',
    formatTime(timestamp),
    signedBy ? `signed by ${signedBy}` : 'no signature checked',
    partOf ? `only ${partOf.subpaths.map(shellWord).join(' ')}` : '',
  ];
}

function imageCells({ ref, commit, image, version }: ImageStatus): string[] {
  return [ref ?? '-', commit ? abbreviate(commit) : `image ${abbreviate(image)}`, version ?? '-'];
}

function mountRow(mount: MountStatus): string[] {
  const notes = [
    mount.verity ? 'fs-verity' : 'no fs-verity',
    mount.fuse && 'FUSE',
    mount.dead && 'its server has gone; mount it again',
    mount.writable && 'writable',
    mount.outdated && 'its ref has moved on',
  ];
  return [mount.target, ...imageCells(mount), notes.filter(Boolean).join(', ')];
}

function pendingRow(pending: PendingStatus): string[] {
  const { ref, commit, serving, problem } = pending;
  return [ref, abbreviate(commit), describeProgress(pending), serving ? (problem ?? '') : 'stopped'];
}

function bootRow(boot: BootStatus, isBooted: boolean): string[] {
  return [
    isBooted ? 'booted' : 'prepared',
    ...imageCells(boot),
    isBooted && boot.outdated ? 'its ref has moved on' : '',
  ];
}

function deploymentRow({
  state,
  commit,
  image,
  version,
  reason,
  triesLeft,
  booted,
  next,
  pinned,
  entry,
}: DeploymentStatus): string[] {
  const notes = [
    booted && 'booted',
    next && !booted && 'boots next',
    pinned && 'pinned',
    !entry && 'released',
    state === 'trying' && `${plural(triesLeft ?? 0, 'try', 'tries')} left`,
  ];
  const remarks = [notes.filter(Boolean).join(', '), reason].filter(Boolean).join('; ');
  return [state, commit ? abbreviate(commit) : `image ${abbreviate(image)}`, version ?? '-', remarks];
}
