/*
 * `deploy`: makes a commit the version that boots next. Wherever it is cut off, every entry that exists can boot:
 *
 *   the image, /var and /etc ─► old entries go ─► their files go ─► the new files ─► sync ─► the new entry
 */

import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { CfstoreError } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { formatLoaderEntry } from '../formats/loader/entry.js';
import { metadataText } from '../formats/ostree/commit.js';
import { type Conflict, warnOfConflicts } from '../image/changes/carry.js';
import { ensureImage } from '../mount/prepare.js';
import { listPreparedImages } from '../store/in-use/boot.js';
import { resolveImageOrRevision, resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { quote, sum } from '../text.js';
import { argumentEditor } from './arguments.js';
import type { DeploymentState } from './deployments.js';
import { prepareEtc } from './etc.js';
import { catchUp, refreshWaiting } from './late-changes.js';
import { changingMachine, isSameBoot, Machine } from './machine.js';
import { type DeployOptions, type DeployPlan, findTarget, planDeploy, type Target } from './plan.js';
import { writeRecord } from './record.js';
import { startTrial } from './trials.js';
import { foreignLabels } from './u-boot.js';

/** After a dry run, this is what would happen. */
export interface DeployResult {
  dryRun: boolean;
  commit: Checksum;
  image: VerityDigest;
  version: string | null;
  /** Why it failed to boot before, if `skipFailed` passed over it. */
  skipped: string | null;
  /** False if this version was already the one to boot next. */
  changed: boolean;
  /** The path of its boot entry. Null if it was skipped. */
  entry: string | null;
  state: DeploymentState;
  /** Whether it is the version that runs now, so that no restart is needed. */
  booted: boolean;
  /** Its kernel arguments, without those that name the image and the entry. */
  arguments: string[];
  /** What was added to the boot partition. */
  bytes: number;
  /** The paths in /etc that both this machine and the image have changed. */
  conflicts: Conflict[];
  /** The versions that can no longer be booted. gc frees their files. */
  released: { commit: Checksum | null; image: VerityDigest; version: string | null }[];
}

/** With no revision, it takes the ref that was last deployed by its name. */
export async function deploy(
  repository: Repository,
  revision?: string,
  options: DeployOptions = {},
): Promise<DeployResult> {
  const { dryRun = false } = options;
  const edit = argumentEditor(options);
  const context = revision === undefined ? 'cannot deploy' : `cannot deploy ${quote(revision)}`;

  return changingMachine(repository, context, options, async (machine) => {
    const name = revision ?? machine.record.ref;
    if (name === null)
      throw new CfstoreError('USAGE', 'no ref has been deployed by its name', 'Name the one to deploy.');
    const target = await findTarget(machine, resolveRevision(repository, name), edit);
    const { commit, image, failure } = target;
    const version = metadataText(target.tree.commit, 'version') ?? null;
    const common = { dryRun, commit, image, version, arguments: target.arguments };
    if (failure && !options.force) {
      if (!options.skipFailed)
        throw new CfstoreError(
          'UNSUPPORTED',
          `it has failed to boot: ${failure.reason}`,
          'Pull a newer version, or pass --force to try it again.',
        );
      const nothing = { changed: false, entry: null, booted: false, bytes: 0, conflicts: [], released: [] };
      return { ...common, ...nothing, skipped: failure.reason, state: 'failed' };
    }

    const plan = await planDeploy(machine, target, options);
    const { deployment } = plan;
    const changed = deployment !== machine.next;
    const released = machine.unusedImages(plan.kept, image).map((old) => ({ ...machine.describe(old), image: old }));
    if (!dryRun) machine.record.ref = resolveImageOrRevision(repository, name).ref ?? machine.record.ref;
    const conflicts = dryRun
      ? await foreseeConflicts(machine, target, plan)
      : await carryOut(machine, target, plan, options);
    warnOfConflicts(conflicts, options);
    return {
      ...common,
      skipped: null,
      changed,
      entry: join(machine.partition.path, deployment.file),
      state: deployment.state,
      booted: machine.booted !== undefined && isSameBoot(machine.booted, deployment),
      bytes: sum(plan.missing.values(), ({ size }) => size),
      conflicts,
      released,
    };
  });
}

async function foreseeConflicts(
  { state }: Machine,
  { image, isImageStored, origin }: Target,
  { isNew }: DeployPlan,
): Promise<Conflict[]> {
  return (isNew && isImageStored && (await prepareEtc(state, image, origin?.etc ?? null, { dryRun: true }))) || [];
}

async function carryOut(
  machine: Machine,
  target: Target,
  plan: DeployPlan,
  options: DeployOptions,
): Promise<Conflict[]> {
  const { state, record } = machine;
  const { commit, image, origin } = target;
  const { deployment, kept, isNew } = plan;
  if (machine.running) await catchUp(state, machine.running, options, { isLast: true });
  // The id goes first, so that no folder is ever made that nothing knows of.
  writeRecord(state, record);
  await machine.partition.makeFolder(machine.folder);
  if (!record.images.includes(image)) {
    // One that `prepare-boot` made may have an entry where we cannot see it.
    if (listPreparedImages(state.repository).includes(image)) record.pinned.push(image);
    record.images.push(image);
  }
  record.serial = Math.max(record.serial, deployment.serial);
  await machine.settle();

  await ensureImage(state.repository, commit, target.stream);
  await state.linkVar(image, target.tree, options, origin?.var);
  const conflicts = isNew
    ? await prepareEtc(state, image, origin?.etc ?? null, { isFollowed: true })
    : origin && (await refreshWaiting(state, image, origin.etc));
  await state.hold(image, commit);

  options.signal?.throwIfAborted();
  await machine.keepOnly(kept, { files: Machine.filesOf(deployment.entry), image });
  if (isNew) await addEntry(machine, plan, options);
  return conflicts ?? [];
}

async function addEntry(
  machine: Machine,
  { deployment, kept, missing }: DeployPlan,
  { signal }: DeployOptions,
): Promise<void> {
  const { state, record, partition } = machine;
  // On FAT, what a power cut left of a file may name clusters that count as free, so it goes before any are handed out.
  await partition.remove([...missing.keys()]);
  for (const [path, content] of missing) {
    partition.write(path, content);
    await setImmediate();
    signal?.throwIfAborted();
  }
  await partition.sync();
  // With nothing to fall back to, a machine that has come up in part is of more use than one that restarts.
  const hasOthers = kept.length > 0 || machine.foreignEntries.length > 0 || foreignLabels(partition, record.id) !== '';
  startTrial(state, deployment.name, hasOthers ? (deployment.counter?.left ?? 0) : 0);
  await partition.replace(deployment.file, Buffer.from(formatLoaderEntry(deployment.entry)));
  machine.deployments.unshift(deployment);
  await machine.writeMenu();
}
