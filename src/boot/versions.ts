/* What is done to a version once it is deployed: blessing it, and pinning it. */
import { CfstoreError } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import type { OperationOptions } from '../operation.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { catchUp } from './late-changes.js';
import { type BootOptions, changingMachine, isSameBoot, runningImage } from './machine.js';
import { imageMatcher } from './prepare-boot.js';
import { readRecord, writeRecord } from './record.js';
import { changingBoot } from './state.js';
import { endTrial } from './trials.js';

export interface Blessing {
  commit: Checksum | null;
  image: VerityDigest;
  version: string | null;
  /** False if it was good already. */
  changed: boolean;
}

/** Marks the booted version as good, and notes any that failed before it. A system with systemd does this by itself. */
export function bless(repository: Repository, options: BootOptions = {}): Promise<Blessing> {
  return changingMachine(repository, 'cannot bless the booted version', options, async (machine) => {
    const { booted, record, state } = machine;
    if (!booted)
      throw new CfstoreError(
        'NOT_FOUND',
        `this machine was not started by one of the entries in ${machine.partition.path}`,
        'Run "cfstore status" to see them.',
      );
    const changed = booted.state !== 'good';
    await machine.setCounter(booted, null);
    booted.state = 'good';
    endTrial(state, booted.name);
    record.failures = record.failures.filter((failure) => !isSameBoot(failure, booted));
    await machine.settle();
    await machine.writeMenu();
    await catchUp(state, booted.image, options, { isLast: true });
    return { ...machine.describe(booted.image), image: booted.image, changed };
  });
}

/** Keeps a deployed version, by default the booted one, through later deploys. Returns its image. */
export function pin(repository: Repository, revision?: string, options: OperationOptions = {}): Promise<VerityDigest> {
  return setPinned(repository, revision, true, options);
}

/** Lets the next deploy release it. Returns its image. */
export function unpin(
  repository: Repository,
  revision?: string,
  options: OperationOptions = {},
): Promise<VerityDigest> {
  return setPinned(repository, revision, false, options);
}

function setPinned(
  repository: Repository,
  revision: string | undefined,
  isPinned: boolean,
  options: OperationOptions,
): Promise<VerityDigest> {
  const context = `cannot ${isPinned ? 'pin' : 'unpin'} ${revision === undefined ? 'the booted version' : quote(revision)}`;
  return changingBoot(repository, context, options, (state) => {
    const record = readRecord(state);
    const running = runningImage(state, record);
    const image = record?.images.find(
      revision === undefined ? (one) => one === running : imageMatcher(repository, revision),
    );
    if (!record || !image)
      throw new CfstoreError('NOT_FOUND', 'it is not deployed', 'Run "cfstore status" to see what is.');
    const others = record.pinned.filter((other) => other !== image);
    writeRecord(state, { ...record, pinned: isPinned ? [...others, image] : others });
    return image;
  });
}
