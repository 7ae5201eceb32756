/* `publish`: objects, then deltas and bags, then refs, then the summary. A client sees one whole version or the next. */
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { CfstoreError, withContext } from '../errors.js';
import type { IdSet } from '../formats/byte-sets.js';
import { EMPTY } from '../formats/bytes.js';
import type { DeltaName } from '../formats/delta/names.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { parseCommit } from '../formats/ostree/commit.js';
import { METADATA_REF, ostreeObjectPath } from '../formats/ostree/names.js';
import { ENGINES, signaturesIn, withSignatures } from '../formats/ostree/signatures.js';
import { parseSummary, type Summary } from '../formats/ostree/summary.js';
import { makeDirectories } from '../native/files.js';
import { type OperationOptions, warn } from '../operation.js';
import { unknownRef } from '../remote/sources/source.js';
import { loadCommit } from '../store/commits.js';
import { holding, withLock } from '../store/lock.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { Archive, partialMarker } from './archive.js';
import { type ForeignRef, type Refs, readForeignRefs } from './archive-refs.js';
import { BagPacker } from './bags.js';
import { addDelta, indexDeltas, type MadeDelta, parseStrategies, surveyDeltas, wantedDeltas } from './deltas.js';
import { exportCommit } from './export-objects.js';
import { checkNoLockout, type LockoutOptions } from './lockout.js';
import { liveObjects, type Pruned, prune } from './prune.js';
import { chooseReleases, planRefChanges, type RefChanges, type Release, type SelectionOptions } from './selection.js';
import { Signers, type SigningOptions } from './signing.js';
import { checkMetadataOptions, gatherSettings, type MetadataOptions, noteMetadata } from './summary/metadata.js';
import { stageMetadataCommit } from './summary/metadata-commit.js';
import { readPrevious, SUMMARY_FILE } from './summary/signed-file.js';
import { type SummaryContent, stageSummary } from './summary/summary.js';
import { removeTombstone, stageParentTombstone } from './tombstones.js';
import { noteVersion, versionsNote, versionsOf } from './versions.js';

export interface PublishOptions extends SelectionOptions, SigningOptions, LockoutOptions, MetadataOptions {
  /** Any of `incremental` (the default), `latest:N` and `scratch`; or `none`. */
  deltas?: readonly string[] | undefined;
  /** More deltas to make, between refs or commits of the destination. They are kept whatever they save. */
  extraDeltas?: readonly { from?: string | undefined; to: string }[] | undefined;
  /** False makes no bags. */
  bags?: boolean | undefined;
  /** Removes what the kept versions do not need. */
  prune?: boolean | undefined;
  /** How many earlier versions of each ref are kept and bagged. The default is as many as deltas need, and at least 1. */
  keep?: number | undefined;
}

export interface PublishResult {
  destination: string;
  /** The refs that were named, or with none named, all. */
  refs: { name: string; commit: Checksum; previous: Checksum | null; newObjects: number }[];
  /** The commit is null for a ref whose file was damaged or already gone. */
  withdrawn: { name: string; commit: Checksum | null }[];
  /** Those that this run compiled. */
  deltas: MadeDelta[];
  newBags: number;
  written: { files: number; bytes: number };
  summaryChanged: boolean;
  pruned: Pruned | null;
}

/**
 * Writes stored refs, each `NAME` or `REV=REF`, into an archive repository. With no names, and without `all`, it
 * works on the refs that are there. `repository` may then be null, unless `withdrawMissing` is set.
 */
export async function publish(
  repository: Repository | null,
  destination: string,
  names: readonly string[] = [],
  options: PublishOptions = {},
): Promise<PublishResult> {
  const path = resolve(destination);
  const signers = new Signers(options);
  parseStrategies(options.deltas);
  checkMetadataOptions(options);
  if (options.sign === false && !signers.isEmpty)
    throw new CfstoreError('USAGE', '--no-sign cannot go with a key to sign with');
  if (!Number.isInteger(options.keep ?? 0) || (options.keep ?? 0) < 0)
    throw new CfstoreError('USAGE', 'what to keep must be a whole number, 0 or more');
  const readsStore = names.length > 0 || options.all || options.withdrawMissing;
  if (readsStore && !repository) throw new CfstoreError('USAGE', 'there is no repository to publish from');

  const run = (releases: Map<string, Release>): Promise<PublishResult> => {
    if (releases.size > 0) makeDirectories(path);
    const work = async (): Promise<PublishResult> => {
      const archive = new Archive(path, { create: releases.size > 0 });
      try {
        // libostree's own lock. Without it, a prune would take the objects that its open commit counts on.
        const mode = options.prune ? 'exclusive' : 'shared';
        const change = (): Promise<PublishResult> => update(repository, archive, releases, signers, options);
        return await holding(join(path, '.lock'), mode, options, change, { holder: 'libostree', records: true });
      } finally {
        archive.discardStaged();
      }
    };
    return holding(path, 'exclusive', options, work, { holder: 'another publish' }).catch((error) =>
      Promise.reject(withContext(error, `cannot publish to ${path}`)),
    );
  };
  if (!repository || !readsStore) return run(new Map());
  if (path === repository.path) throw new CfstoreError('USAGE', 'the destination is the repository itself');
  return withLock(repository, 'shared', options, () => run(chooseReleases(repository, names, options)));
}

async function update(
  repository: Repository | null,
  archive: Archive,
  releases: Map<string, Release>,
  signers: Signers,
  options: PublishOptions,
): Promise<PublishResult> {
  const previous = readPrevious(archive, SUMMARY_FILE, parseSummary, options);
  const foreignRefs = readForeignRefs(archive, options);
  const listed = listedHeads(archive, previous, foreignRefs);
  const changes = planRefChanges(repository, archive, releases, listed, options);
  await checkNoLockout(archive, releases, changes.before, signers, options);
  const settings = gatherSettings(archive, previous?.metadata ?? [], options);

  const refs = await writeCommits(repository, archive, releases, changes, signers, options);
  const strategy = parseStrategies(options.deltas);
  const chosen: Refs = new Map(refs.flatMap(({ name, commit }) => (name === METADATA_REF ? [] : [[name, commit]])));
  const deltas = await makeDeltas(archive, changes.after, wantedDeltas(archive, chosen, strategy), options);
  const keep = options.keep ?? Math.max(1, strategy.latest);
  const kept = keptCommits(archive, changes.after, keep);
  const liveWith = (commits: Checksum[]): IdSet =>
    liveObjects(archive, [...kept, ...commits.flatMap((commit) => versionsOf(archive, null, commit, keep))]);
  let objects = options.prune ? liveWith(foreignRefs.map(({ commit }) => commit)) : null;
  const bags = options.bags === false ? null : await makeBags(archive, kept, objects, options);

  // ostree may have moved other refs in the meantime. "ostree refs --create" takes no lock, so even during a prune.
  const quietly = { ...options, onEvent: undefined };
  const heads = planRefChanges(repository, archive, releases, listed, quietly).after;
  for (const ref of changes.moved) heads.set(ref, changes.after.get(ref) as Checksum);
  const latestForeignRefs = readForeignRefs(archive, quietly);
  const tips = [...heads.values(), ...latestForeignRefs.map(({ commit }) => commit)];
  if (tips.some((commit) => objects && !objects.hasHex(commit))) objects = liveWith(tips);
  const served = surveyDeltas(archive, options).filter(({ to }) => !objects || objects.hasHex(to));
  const tables = indexDeltas(archive, served, heads.values());
  await archive.flush();
  options.signal?.throwIfAborted();
  const content = { refs: heads, foreignRefs: latestForeignRefs, tables, settings, previous };
  const summaryChanged = await switchOver(archive, changes, content, signers, options);

  const pruned =
    objects &&
    (await prune(archive, {
      objects,
      bags: bags?.inUse ?? null,
      routeIndexes: tables.routeIndexes.values(),
      commits: new Set([...kept, ...served.map(({ to }) => to)]),
    }));
  return {
    destination: archive.path,
    refs,
    withdrawn: changes.withdrawn.map(({ name, commit }) => ({ name, commit })),
    deltas,
    newBags: bags?.made ?? 0,
    written: archive.written,
    summaryChanged,
    pruned,
  };
}

/** The refs of a summary that came from `refs/heads/`. A foreign ref of the archive's own collection is listed among them. */
function listedHeads(archive: Archive, summary: Summary | null, foreignRefs: ForeignRef[]): string[] {
  const adopted = new Set(
    foreignRefs.flatMap(({ name, collection }) => (collection === archive.collection ? name : [])),
  );
  return summary?.refs.flatMap(({ name }) => (adopted.has(name) ? [] : name)) ?? [];
}

/** The step that clients see: refs, and then summaries. Returns whether a summary changed. */
async function switchOver(
  archive: Archive,
  { moved, withdrawn }: RefChanges,
  content: SummaryContent,
  signers: Signers,
  options: PublishOptions,
): Promise<boolean> {
  noteMetadata(archive, options);
  // Not `stage`, which would leave an alias in place because it reads the same.
  for (const ref of moved)
    archive.stageWith(`refs/heads/${ref}`, (fd) => writeFileSync(fd, `${content.refs.get(ref)}\n`));
  const { changed, obsolete } = await stageSummary(archive, content, signers, options);
  await archive.flush(withdrawn.flatMap(({ name, hasFile }) => (hasFile ? `refs/heads/${name}` : [])));
  for (const path of [...obsolete, ...withdrawn.map(({ name }) => versionsNote(name))]) archive.remove(path);
  return changed;
}

/** Writes and signs the commits of the refs that were named, or of all. It adds `ostree-metadata` to `changes` if that moves. */
async function writeCommits(
  repository: Repository | null,
  archive: Archive,
  releases: Map<string, Release>,
  { before, after, moved }: RefChanges,
  signers: Signers,
  options: PublishOptions,
): Promise<PublishResult['refs']> {
  const named = new Set(releases.keys());
  const metadataCommit =
    named.has(METADATA_REF) || options.withdraw?.includes(METADATA_REF)
      ? null
      : stageMetadataCommit(archive, after.get(METADATA_REF) ?? null, options);
  if (metadataCommit) {
    after.set(METADATA_REF, metadataCommit);
    named.add(METADATA_REF);
    moved.add(METADATA_REF);
  }

  const refs: PublishResult['refs'] = [];
  for (const [name, commit] of after) {
    if (releases.size > 0 && !named.has(name)) continue;
    const [release, previous] = [releases.get(name), before.get(name) ?? null];
    let newObjects = 0;
    if (repository && release) {
      const tree = loadCommit(repository, commit);
      stageParentTombstone(archive, tree.commit.parent);
      newObjects = await exportCommit(repository, archive, tree, name, options);
    }
    await signCommit(archive, commit, release?.commitMeta ?? null, signers);
    if (previous && timeOf(archive, commit) < timeOf(archive, previous))
      warn(options, `${name} goes back in time, so clients will need --allow-downgrade`);
    noteVersion(archive, name, commit, previous ?? undefined);
    refs.push({ name, commit, previous, newObjects });
  }
  await archive.flush();
  for (const { id } of releases.values()) {
    archive.remove(partialMarker(id));
    removeTombstone(archive, id);
  }
  return refs;
}

function timeOf(archive: Archive, commit: Checksum): bigint {
  return !archive.hasCommitObject(commit) ? 0n : parseCommit(archive.metadata(commit, 'commit')).timestamp;
}

/** Signatures only ever gather: those that are published, those from upstream, and ours. */
async function signCommit(
  archive: Archive,
  commit: Checksum,
  upstream: Buffer | null,
  signers: Signers,
): Promise<void> {
  const path = ostreeObjectPath(commit, 'commitmeta');
  const [published, pulled] = [archive.readDictionary(path), gv.decode(gv.dictionary, upstream ?? EMPTY)];
  let metadata = [...published, ...pulled.filter(({ key }) => !published.some((entry) => entry.key === key))];
  for (const engine of ENGINES) metadata = withSignatures(metadata, engine, signaturesIn(pulled, engine));
  metadata = await signers.sign(archive.metadata(commit, 'commit'), metadata);
  if (metadata.length > 0) archive.stage(path, gv.encode(gv.dictionary, metadata));
}

async function makeDeltas(
  archive: Archive,
  heads: Refs,
  wanted: DeltaName[],
  options: PublishOptions,
): Promise<MadeDelta[]> {
  const find = (name: string): Checksum => {
    const id = heads.get(name) ?? name;
    if (isChecksum(id) && archive.hasCommit(id)) return id;
    if (/\^$|^[0-9a-f]{4,63}$/.test(name))
      throw new CfstoreError(
        'USAGE',
        `${archive.path} has no ref ${quote(name)}`,
        'With --dest, give a ref or a whole commit id.',
      );
    throw unknownRef(archive.path, name, [...heads.keys()]);
  };
  const extra = (options.extraDeltas ?? []).map(({ from, to }) => ({
    from: from === undefined ? null : find(from),
    to: find(to),
  }));
  const made: MadeDelta[] = [];
  for (const name of [...extra, ...wanted]) {
    const delta = await addDelta(archive, name, extra.includes(name), options);
    if (delta) made.push(delta);
    await archive.flush();
  }
  return made;
}

/** Oldest first, so that each version's bags hold just what it adds. */
function keptCommits(archive: Archive, heads: Refs, earlier: number): Checksum[] {
  const commits = new Set([...heads].flatMap(([ref, head]) => versionsOf(archive, ref, head, earlier).reverse()));
  const times = new Map([...commits].map((commit) => [commit, Number(timeOf(archive, commit))]));
  return [...commits].sort((a, b) => (times.get(a) as number) - (times.get(b) as number));
}

async function makeBags(
  archive: Archive,
  commits: Checksum[],
  live: IdSet | null,
  options: OperationOptions,
): Promise<{ made: number; inUse: Set<Checksum> }> {
  const packer = new BagPacker(archive, options);
  packer.load(commits);
  if (live) packer.dropMostlyDead((id) => live.hasHex(id));
  const inUse = new Set<Checksum>();
  for (const commit of commits.filter((id) => archive.hasCommit(id))) {
    options.signal?.throwIfAborted();
    for (const bag of packer.cover(commit)) inUse.add(bag);
    await archive.flush();
  }
  return { made: packer.made, inUse };
}
