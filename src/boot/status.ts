/* `status`, with the versions that are deployed. */
import { join } from 'node:path';
import { problemOf } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { warn } from '../operation.js';
import { withLock } from '../store/lock.js';
import type { Repository } from '../store/repository.js';
import { readStatus, type StoreStatus } from '../store/status.js';
import type { DeploymentState } from './deployments.js';
import { type BootOptions, isSameBoot, Machine } from './machine.js';
import { readRecord } from './record.js';
import { BootState } from './state.js';
import { explainTrial } from './trials.js';

export interface DeploymentStatus {
  commit: Checksum | null;
  image: VerityDigest;
  version: string | null;
  state: DeploymentState;
  /** Why it failed, or why its tries so far did. */
  reason: string | null;
  /** Null once it is good. */
  triesLeft: number | null;
  booted: boolean;
  /** Whether the boot loader starts it next. */
  next: boolean;
  pinned: boolean;
  /** The path of its boot entry. Null for a version that failed and has been released. */
  entry: string | null;
  /** Its kernel arguments, without those that name the image and the entry. */
  arguments: string[];
}

export interface Status extends StoreStatus {
  /** By `deploy`, newest first. */
  deployments: DeploymentStatus[];
  /** Whether a restart would try a new version. */
  rebootPending: boolean;
}

/** A boot partition that cannot be read gives a warning, unless it was named. */
export function status(repository: Repository, options: BootOptions = {}): Promise<Status> {
  return withLock(repository, 'shared', options, () => {
    const machine = openMachine(repository, options);
    return {
      ...readStatus(repository, options),
      deployments: machine ? describe(machine) : [],
      rebootPending: machine?.waiting !== undefined,
    };
  });
}

function openMachine(repository: Repository, options: BootOptions): Machine | null {
  try {
    const state = BootState.of(repository);
    if (!state || (options.boot === undefined && !readRecord(state))) return null;
    const machine = new Machine(state, options);
    machine.requireOwnPartition();
    return machine;
  } catch (error) {
    if (options.boot !== undefined) throw error;
    warn(options, `the deployed versions are not shown: ${problemOf(error)}`);
    return null;
  }
}

function describe(machine: Machine): DeploymentStatus[] {
  const { deployments, failures, record, partition } = machine;
  const present = deployments.map((deployment): DeploymentStatus => {
    const { name, image, state, counter, booted, file } = deployment;
    const hasFailedTries = state === 'failed' || (counter?.done ?? 0) > (booted ? 1 : 0);
    return {
      ...machine.describe(image),
      image,
      state,
      reason: hasFailedTries ? explainTrial(machine.state, name) : null,
      triesLeft: counter?.left ?? null,
      booted,
      next: deployment === machine.next,
      pinned: record.pinned.includes(image),
      entry: join(partition.path, file),
      arguments: deployment.arguments,
    };
  });
  const released = failures.filter((failure) => !deployments.some((deployment) => isSameBoot(deployment, failure)));
  const gone = { state: 'failed', triesLeft: 0, booted: false, next: false, pinned: false, entry: null } as const;
  return [...present, ...released.map((failure) => ({ ...failure, ...gone }))];
}
