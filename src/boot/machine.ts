/* One look at a disk that boots and at its boot partition, and the steps that change which versions they hold. */

import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { CfstoreError, ifPossible } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { argumentValue, splitArguments } from '../formats/loader/command-line.js';
import { type BootCounter, formatEntryName, type LoaderEntry } from '../formats/loader/entry.js';
import { metadataText } from '../formats/ostree/commit.js';
import type { Options } from '../options/table.js';
import { readCommit } from '../store/commits.js';
import { bootedImage, bootRef, readCommandLine } from '../store/in-use/boot.js';
import { readRefCommit } from '../store/refs/ref-names.js';
import type { Repository } from '../store/repository.js';
import { withWritableMount } from '../store/writable.js';
import { ENTRY_ARGUMENT } from './arguments.js';
import { type Deployment, entryName, readEntries } from './deployments.js';
import { isOwnDisk } from './origin.js';
import { BootPartition, ENTRIES, findPartition } from './partition.js';
import { type DeployRecord, type Failure, type Loader, newRecord, readRecord, writeRecord } from './record.js';
import { type BootState, changingBoot } from './state.js';
import { countStarts, explainTrial, removeTrialsExcept } from './trials.js';
import { EXTLINUX, foreignLabels, writeExtlinux } from './u-boot.js';

/** An older failure is of a commit that a pull would refuse as a downgrade. */
const MAX_FAILURES = 32;

export type BootOptions = Options<'boot'>;

export function runningImage(state: BootState, record: DeployRecord | null): VerityDigest | null {
  const image = bootedImage(state.repository);
  // Another disk may hold the same image as the one that this machine runs from.
  const entry = argumentValue(splitArguments(readCommandLine()), ENTRY_ARGUMENT);
  const isAnothers = entry !== undefined && record !== null && !entry.startsWith(`${record.id}-`) && !isOwnDisk(state);
  return image && !isAnothers && existsSync(state.pathOf(image, 'etc')) ? image : null;
}

export class Machine {
  readonly state: BootState;
  readonly partition: BootPartition;
  readonly record: DeployRecord;
  /** The image that this machine runs from this disk. One that `prepare-boot` made has no deployment. */
  readonly running: VerityDigest | null;
  readonly commandLine: string[] = splitArguments(readCommandLine());
  /** Newest first. */
  deployments: Deployment[];
  readonly foreignEntries: string[];
  readonly #strays: string[];

  constructor(state: BootState, { boot, loader }: { boot?: string | undefined; loader?: Loader | undefined }) {
    const record = readRecord(state);
    this.state = state;
    this.running = runningImage(state, record);
    const roots = this.running || isOwnDisk(state) ? ['/', state.sysroot] : [state.sysroot];
    const directory = boot ?? findPartition(roots, record?.id);
    if (directory === undefined)
      throw new CfstoreError('NOT_FOUND', 'cannot find the boot partition', 'Mount it, and name it with --boot.');
    this.partition = new BootPartition(directory);
    this.record = record ?? newRecord(loader ?? (this.partition.has(EXTLINUX) ? 'extlinux' : 'bls'));
    const entries = readEntries(
      this.partition,
      this.record,
      { image: this.running, commandLine: this.commandLine },
      (name) => countStarts(state, name),
    );
    [this.deployments, this.foreignEntries, this.#strays] = [entries.deployments, entries.foreign, entries.strays];
    if (loader && loader !== this.record.loader && this.deployments.length > 0)
      throw new CfstoreError(
        'UNSUPPORTED',
        `its entries are for ${this.record.loader}, and that cannot change`,
        'Leave --loader out.',
      );
    this.record.loader = loader ?? this.record.loader;
  }

  /** What the boot loader starts next, unless someone chooses. */
  get next(): Deployment | undefined {
    return this.deployments.find(({ state }) => state !== 'failed');
  }

  get booted(): Deployment | undefined {
    return this.deployments.find(({ booted }) => booted);
  }

  /** A new version that a restart would try. */
  get waiting(): Deployment | undefined {
    const { next, booted } = this;
    return next?.state === 'trying' && !(booted && isSameBoot(next, booted)) ? next : undefined;
  }

  /** The folder in the partition that has the entries' files. */
  get folder(): string {
    return `cfstore/${this.record.id}`;
  }

  /** Throws if earlier deploys went to another partition. Its entries would otherwise be taken for deleted. */
  requireOwnPartition(): void {
    if (this.record.images.length === 0 || this.partition.has(this.folder)) return;
    throw new CfstoreError(
      'NOT_FOUND',
      `${this.partition.path} is not the boot partition that earlier versions were deployed to`,
      'Mount that, and name it with --boot. If it has been replaced, deploy with --force.',
    );
  }

  /** Those that are remembered, and those that have happened since. Newest first. */
  get failures(): Failure[] {
    const recent = this.deployments.flatMap((deployment): Failure[] => {
      const { name, image, state } = deployment;
      const known = this.record.failures.some((failure) => isSameBoot(failure, deployment));
      if (state !== 'failed' || known) return [];
      return [
        { image, ...this.describe(image), arguments: deployment.arguments, reason: explainTrial(this.state, name) },
      ];
    });
    return [...recent, ...this.record.failures].slice(0, MAX_FAILURES);
  }

  describe(image: VerityDigest): { commit: Checksum | null; version: string | null } {
    const { repository } = this.state;
    const commit = ifPossible(() => readRefCommit(repository, bootRef(image))) ?? null;
    const version = commit && ifPossible(() => metadataText(readCommit(repository, commit), 'version'));
    return { commit, version: version ?? null };
  }

  /** The names in `folder` that an entry loads. */
  static filesOf({
    linux,
    initrds,
    devicetree,
    fdtdir,
  }: Pick<LoaderEntry, 'linux' | 'initrds' | 'devicetree' | 'fdtdir'>): string[] {
    return [linux, ...initrds, devicetree ?? [], fdtdir ?? []].flat().map((path) => basename(path));
  }

  /** Writes down what the boot loader has found out, so that it outlasts this boot and U-Boot's one counter. */
  async settle(): Promise<void> {
    this.record.failures = this.failures;
    writeRecord(this.state, this.record);
    for (const deployment of this.deployments)
      if (deployment.state === 'failed') await this.setCounter(deployment, deployment.counter);
  }

  /** By a copy and a deletion: a power cut during a rename on FAT can lose the file under both names. */
  async setCounter(deployment: Deployment, counter: BootCounter | null): Promise<void> {
    const file = `${ENTRIES}/${formatEntryName(entryName(deployment.name), counter)}`;
    const bytes = this.partition.read(deployment.file);
    if (bytes && file !== deployment.file) {
      await this.partition.replace(file, bytes);
      await this.partition.remove([deployment.file]);
    }
    Object.assign(deployment, { file, counter });
  }

  async writeMenu(): Promise<void> {
    if (this.record.loader === 'extlinux') await writeExtlinux(this.partition, this.record.id, this.deployments);
  }

  /** What is in `folder` and would be of no use with only these deployments and the `spared` names. */
  unusedFiles(kept: Deployment[], spared: string[]): string[] {
    const used = new Set([...spared, ...kept.flatMap(({ entry }) => Machine.filesOf(entry))]);
    return this.partition.list(this.folder).flatMap((name) => (used.has(name) ? [] : `${this.folder}/${name}`));
  }

  /** Those that `deploy` prepared and no entry would boot. An entry that someone wrote by hand keeps its image too. */
  unusedImages(kept: Deployment[], spared: VerityDigest): VerityDigest[] {
    const foreign = [
      foreignLabels(this.partition, this.record.id),
      ...this.foreignEntries.map((file) => this.partition.read(file)),
    ].join();
    const used = new Set([spared, this.running, ...this.record.pinned, ...kept.map(({ image }) => image)]);
    return this.record.images.filter((image) => !used.has(image) && !foreign.includes(image));
  }

  /** Removes the other entries, then their files, then their /etc and their hold on the store. */
  async keepOnly(kept: Deployment[], spared: { files: string[]; image: VerityDigest }): Promise<void> {
    const released = this.deployments.filter((deployment) => !kept.includes(deployment));
    this.deployments = kept;
    await this.writeMenu();
    const current = new Set(kept.map(({ file }) => file));
    await this.partition.remove([
      ...released.map(({ file }) => file),
      ...this.#strays.filter((file) => !current.has(file)),
    ]);
    await this.partition.remove(this.unusedFiles(kept, spared.files));
    removeTrialsExcept(
      this.state,
      kept.map(({ name }) => name),
    );
    const images = this.unusedImages(kept, spared.image);
    for (const image of images) this.state.release(image);
    this.record.images = this.record.images.filter((image) => !images.includes(image));
    writeRecord(this.state, this.record);
  }
}

export function isSameBoot(
  one: Pick<Deployment, 'image' | 'arguments'>,
  other: Pick<Deployment, 'image' | 'arguments'>,
): boolean {
  return one.image === other.image && one.arguments.join(' ') === other.arguments.join(' ');
}

/** Runs `work` while nothing else changes what boots, and with the boot partition writable. */
export function changingMachine<T>(
  repository: Repository,
  context: string,
  options: BootOptions & { loader?: Loader | undefined; force?: boolean | undefined },
  work: (machine: Machine) => T | Promise<T>,
): Promise<T> {
  return changingBoot(repository, context, options, (state) => {
    const machine = new Machine(state, options);
    if (!options.force) machine.requireOwnPartition();
    return withWritableMount(machine.partition.path, () => work(machine));
  });
}
