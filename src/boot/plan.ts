/* Decides what a deploy does. It changes nothing, so a dry run is the same code, and so is every refusal. */

import { CfstoreError } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { argumentValue } from '../formats/loader/command-line.js';
import { formatEntryName, parseLoaderFile } from '../formats/loader/entry.js';
import { metadataText } from '../formats/ostree/commit.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { predictImage } from '../mount/prepare.js';
import { warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { kernelArgument } from '../store/in-use/boot.js';
import { abbreviate, formatSize, quote, sum } from '../text.js';
import { carriedArguments, entryOptions } from './arguments.js';
import { collectBootFiles } from './boot-files.js';
import { type Content, findContent, headOf } from './content.js';
import { type Deployment, entryName, readEntry } from './deployments.js';
import { isSameBoot, Machine } from './machine.js';
import { findOstreeOrigin, isOwnDisk, type Origin, originOf } from './origin.js';
import { ENTRIES } from './partition.js';
import type { Failure } from './record.js';
import { checkDeployable, openWholeCommit } from './requirements.js';

const DEFAULT_TRIES = 3;

export type DeployOptions = Options<'deploy'>;

/** The version to deploy. */
export interface Target {
  commit: Checksum;
  stream: PackedSplitstream;
  tree: CommitTree;
  image: VerityDigest;
  isImageStored: boolean;
  arguments: string[];
  origin: Origin | null;
  /** Set if it has failed before. */
  failure: Failure | undefined;
}

export interface DeployPlan {
  /** What boots next. */
  deployment: Deployment;
  isNew: boolean;
  /** The present deployments that stay. */
  kept: Deployment[];
  /** What the partition does not have yet, by its path there. */
  missing: Map<string, Content>;
}

export async function findTarget(
  machine: Machine,
  commit: Checksum,
  edit: (all: string[]) => string[],
): Promise<Target> {
  const { state, running, next, booted, commandLine, deployments } = machine;
  const { stream, tree } = await openWholeCommit(state.repository, commit);
  const { image, isStored } = predictImage(state.repository, stream, tree);

  const ostree = running ? null : findOstreeOrigin(state, commandLine);
  const predecessor = running ?? (next ?? deployments[0])?.image;
  const origin = ostree ?? (predecessor ? originOf(state, predecessor) : null);
  // An entry that waits has the running arguments and any that were given for it. An installer's own are of no use.
  const model = next?.image === image ? next : (machine.waiting ?? (booted?.image === image ? booted : undefined));
  const isRunning = running !== null || ostree !== null || isOwnDisk(state);
  const base =
    model?.arguments ??
    (isRunning ? carriedArguments(commandLine, booted?.arguments) : (next ?? deployments[0])?.arguments);
  const wanted = { image, arguments: edit(base ?? carriedArguments([])) };

  // If the image has booted well with other arguments, it was those that failed.
  const isProven = deployments.some((other) => other.image === image && other.state === 'good');
  const isInUse = deployments.some(
    (other) => other.state !== 'failed' && isSameBoot(other, wanted) && (other === next || other.booted),
  );
  const failure = machine.failures.find((other) => (isProven ? isSameBoot(other, wanted) : other.image === image));
  return { ...wanted, commit, stream, tree, isImageStored: isStored, origin, failure: isInUse ? undefined : failure };
}

export async function planDeploy(machine: Machine, target: Target, options: DeployOptions): Promise<DeployPlan> {
  const { partition, folder, booted, next } = machine;
  const serves = (deployment: Deployment): boolean =>
    isSameBoot(deployment, target) &&
    Machine.filesOf(deployment.entry).every((name) => partition.has(`${folder}/${name}`));
  // Going back to the booted version needs no new entry, if all that is newer is released.
  for (const deployment of [next, booted]) {
    if (!deployment || !serves(deployment)) continue;
    const kept = chooseKept(machine, deployment);
    if (kept.find(({ state }) => state !== 'failed') === deployment)
      return { deployment, isNew: false, kept, missing: new Map() };
  }

  checkDeployable(target.tree, options);
  const { repository } = machine.state;
  const files = await collectBootFiles(repository, target.tree, machine.record.loader, options);
  const serial = Math.max(machine.record.serial, machine.deployments[0]?.serial ?? 0) + 1;
  const [name, counter] = [`${machine.record.id}-${serial}`, { left: options.tries ?? DEFAULT_TRIES, done: 0 }];
  const pathOf = (file: string): string => partition.loaderPath(`${folder}/${file}`);
  const entry = {
    title: titleOf(machine, target),
    sortKey: entryName(machine.record.id),
    version: String(serial),
    linux: pathOf(files.linux),
    initrds: files.initrds.map(pathOf),
    devicetree: files.devicetree && pathOf(files.devicetree),
    fdtdir: files.fdtdir && pathOf(files.fdtdir),
    options: entryOptions(target.arguments, kernelArgument(repository, target.image), name),
  };
  const file = `${ENTRIES}/${formatEntryName(entryName(name), counter)}`;
  const { image, arguments: args } = target;
  const deployment: Deployment = {
    name,
    serial,
    file,
    entry,
    image,
    arguments: args,
    counter,
    state: 'trying',
    booted: false,
  };
  const contents = [...files.contents].map(([path, content]): [string, Content] => [`${folder}/${path}`, content]);
  const missing = new Map(contents.filter(([path, content]) => !partition.holds(path, content)));
  const plan = { deployment, isNew: true, kept: chooseKept(machine, deployment), missing };
  refuseFullPartition(machine, plan);
  warnOfObstacles(machine, deployment, options);
  return plan;
}

/** The booted version, one to fall back to, those that are pinned, and the one that is to boot next. */
function chooseKept({ deployments, record }: Machine, target: Deployment): Deployment[] {
  const bestOf = (some: Deployment[]): Deployment | undefined =>
    some.find(({ state }) => state === 'good') ?? some.find(({ state }) => state === 'trying');
  const others = deployments.filter(
    ({ serial, state }) => serial < target.serial || (serial > target.serial && state === 'good'),
  );
  // Even a failed one stays until the new entry is written, if the machine would otherwise have none.
  const fallback = bestOf(others) ?? (deployments.includes(target) ? undefined : others[0]);
  const pinned = record.pinned.map((image) => {
    const entries = deployments.filter((deployment) => deployment.image === image);
    return bestOf(entries) ?? entries[0];
  });
  return deployments.filter((deployment) => deployment.booted || [target, fallback, ...pinned].includes(deployment));
}

/** What the released versions hold counts as free, since they go first. */
function refuseFullPartition(machine: Machine, { deployment, kept, missing }: DeployPlan): void {
  const { partition } = machine;
  const { free, needed } = partition.measure(missing);
  const freed = sum([...machine.unusedFiles(kept, Machine.filesOf(deployment.entry)), ...missing.keys()], (path) =>
    partition.spaceOf(path),
  );
  if (needed <= free + freed) return;
  throw new CfstoreError(
    'NO_SPACE',
    `${partition.path} needs ${formatSize(needed)} for it, and has room for ${formatSize(free + freed)}`,
    machine.record.pinned.length > 0
      ? 'Unpin a version with "cfstore boot unpin", or free some space there.'
      : 'Free some space there.',
  );
}

/** Only characters that mean nothing to any boot loader: GRUB expands a `$`, and U-Boot ends a line at a `#`. */
function titleOf({ state }: Machine, { commit, tree }: Target): string {
  const release = ['/usr/lib/os-release', '/usr/etc/os-release', '/etc/os-release']
    .map((path) => findContent(state.repository, tree, path))
    .find(Boolean);
  const name = /^PRETTY_NAME=(.*)/m.exec(release ? headOf(release, 65_536).toString() : '')?.[1];
  const plain = (text = ''): string =>
    text
      .replace(/[^\p{L}\p{N}.,:+~()/_-]+/gu, ' ')
      .slice(0, 60)
      .trim();
  return [plain(name) || 'Linux', plain(metadataText(tree.commit, 'version')), `(${commit.slice(0, 12)})`]
    .filter(Boolean)
    .join(' ');
}

/** What would keep the boot loader or the initramfs from getting to the new version. */
function warnOfObstacles(machine: Machine, { entry, image }: Deployment, options: DeployOptions): void {
  const { partition, record, foreignEntries } = machine;
  if (!['root', 'ostree_root'].some((name) => argumentValue(entry.options, name)))
    warn(
      options,
      `the entry for image ${abbreviate(image)} has no root=; give it with --karg, unless the initramfs finds the disk by itself`,
    );
  if (record.loader !== 'bls') return;
  const higher = foreignEntries.find((file) => file > `${ENTRIES}/${entry.sortKey}`);
  if (higher && (partition.has('grub2') || partition.has('grub')))
    warn(
      options,
      `GRUB orders entries by their names, and so starts ${quote(higher)} first; choose the new one in its menu`,
    );
  const settings = partition.read('loader/loader.conf');
  const chosen = settings && parseLoaderFile(settings).get('default')?.at(-1);
  const remedy = `set "default ${entry.sortKey}-*" in loader/loader.conf`;
  if (chosen && !(chosen.endsWith('*') && `${entry.sortKey}-`.startsWith(chosen.slice(0, -1))))
    warn(options, `systemd-boot is told to start ${quote(chosen)}; for it to start the newest version, ${remedy}`);
  const sortsFirst = (file: string): boolean => {
    const key = readEntry(partition, file)?.sortKey;
    return Boolean(key) && (key as string) < entry.sortKey;
  };
  const rival = chosen ? undefined : foreignEntries.find(sortsFirst);
  if (rival) warn(options, `systemd-boot starts ${quote(rival)} first; for it to start the newest version, ${remedy}`);
}
