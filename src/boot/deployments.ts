/* The versions that a machine can boot, as its boot entries, its counters and its kernel's command line tell them. */

import { ifPossible } from '../errors.js';
import type { VerityDigest } from '../formats/ids.js';
import { argumentValue } from '../formats/loader/command-line.js';
import { type BootCounter, type LoaderEntry, parseEntryName, parseLoaderEntry } from '../formats/loader/entry.js';
import { imagesNamedBy } from '../store/in-use/boot.js';
import { ENTRY_ARGUMENT, machineArguments } from './arguments.js';
import { type BootPartition, ENTRIES } from './partition.js';
import type { DeployRecord } from './record.js';
import { GIVEN_UP, readBootCount } from './u-boot.js';

/** `trying` until a boot of it is complete, or its tries have run out. */
export type DeploymentState = 'good' | 'trying' | 'failed';

export interface Deployment {
  /** ID-SERIAL. A higher serial boots first. */
  name: string;
  serial: number;
  /** The entry's file, from the top of the partition. */
  file: string;
  entry: LoaderEntry;
  image: VerityDigest;
  /** Its kernel arguments, without those that name the image and the entry. */
  arguments: string[];
  /** Null once it is good. */
  counter: BootCounter | null;
  state: DeploymentState;
  booted: boolean;
}

export interface Entries {
  /** Newest first. */
  deployments: Deployment[];
  /** Files of ours that a crash has left: an entry that cannot be read, or the older of two for one version. */
  strays: string[];
  /** The other systems' entries. */
  foreign: string[];
}

export function entryName(name: string): string {
  return `cfstore-${name}`;
}

export function readEntries(
  partition: BootPartition,
  { id, loader }: DeployRecord,
  running: { image: VerityDigest | null; commandLine: string[] },
  startsOf: (name: string) => number,
): Entries {
  const entries: Entries = { deployments: [], strays: partition.leftoversIn(ENTRIES), foreign: [] };
  const found: Deployment[] = [];
  for (const fileName of partition.list(ENTRIES)) {
    const [file, parsed] = [`${ENTRIES}/${fileName}`, parseEntryName(fileName)];
    if (!parsed) continue;
    const serial = new RegExp(`^${entryName(id)}-([1-9]\\d{0,8})$`).exec(parsed.name)?.[1];
    const deployment = serial && readDeployment(partition, file, `${id}-${serial}`, parsed.counter);
    if (deployment) found.push({ ...deployment, serial: Number(serial) });
    else entries[serial ? 'strays' : 'foreign'].push(file);
  }
  // An entry changes its state by a copy and then a deletion, and only ever to good or to fewer tries.
  found.sort((a, b) => b.serial - a.serial || (a.counter?.left ?? -1) - (b.counter?.left ?? -1));
  for (const deployment of found) {
    if (entries.deployments.at(-1)?.serial === deployment.serial) entries.strays.push(deployment.file);
    else entries.deployments.push(deployment);
  }

  const { deployments } = entries;
  const candidates = deployments.filter(({ image }) => image === running.image);
  const named = argumentValue(running.commandLine, ENTRY_ARGUMENT);
  const booted = named ? candidates.find(({ name }) => name === named) : candidates[0];
  const count = loader === 'extlinux' ? readBootCount(partition) : null;
  const givenUp = running.image && argumentValue(running.commandLine, GIVEN_UP);
  for (const deployment of deployments) {
    deployment.booted = deployment === booted;
    if (!deployment.counter) continue;
    if (deployment.counter.left > 0 && count?.entry === deployment.name)
      deployment.counter = { left: Math.max(0, count.limit - count.count), done: count.count };
    // GRUB counts nothing, so there the starts in the entry's log stand for its tries.
    const uncounted = deployment.counter.done === 0 ? Math.min(deployment.counter.left, startsOf(deployment.name)) : 0;
    deployment.counter = { left: deployment.counter.left - uncounted, done: deployment.counter.done + uncounted };
    if (givenUp === deployment.name) deployment.counter.left = 0;
    // The boot loader counts a try before it starts it, so the last try runs with none left.
    deployment.state = deployment.counter.left > 0 || deployment.booted ? 'trying' : 'failed';
  }
  return entries;
}

function readDeployment(
  partition: BootPartition,
  file: string,
  name: string,
  counter: BootCounter | null,
): Omit<Deployment, 'serial'> | null {
  const entry = readEntry(partition, file);
  const [image] = imagesNamedBy(entry?.options.join(' ') ?? '');
  if (!entry?.linux || !image) return null;
  const [state, booted] = ['good' as const, false];
  return {
    name,
    file,
    entry,
    image: image as VerityDigest,
    arguments: machineArguments(entry.options),
    counter,
    state,
    booted,
  };
}

/** Null if it is not text. */
export function readEntry(partition: BootPartition, file: string): LoaderEntry | null {
  const bytes = partition.read(file);
  return ifPossible(() => (bytes ? parseLoaderEntry(bytes) : null)) ?? null;
}
