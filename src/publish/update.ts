/*
 * One turn at the destination: objects, then deltas and bags, then refs, then the summary. A client sees one whole version
 * or the next. The work follows the refs that move, and the catalog speaks for the others.
 */
import { CfstoreError } from '../errors.js';
import type { DeltaName } from '../formats/delta/names.js';
import type * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, checksumOf, isChecksum } from '../formats/ids.js';
import { indexPath } from '../formats/on-demand-index.js';
import { METADATA_REF } from '../formats/ostree/names.js';
import { notify, warn } from '../operation.js';
import { unknownRef } from '../remote/sources/source.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { type Aliases, readAliases } from './aliases.js';
import type { Archive } from './archive.js';
import { type RefFiles, type Refs, readRefFiles } from './archive-refs.js';
import { isBagged, makeBags } from './bagging.js';
import { DeltaSet } from './delta-set.js';
import { indexDeltas } from './delta-tables.js';
import { addDelta, type MadeDelta, parseStrategies, reuseDeltas, type Strategy, wantedDeltas } from './deltas.js';
import { Grace } from './grace.js';
import { checkNoLockout } from './lockout.js';
import { INDEXED, makeIndexes } from './on-demand/indexes.js';
import { makePrefetchLists } from './on-demand/prefetch.js';
import { continueHistory, type Promotion, promotedRelease } from './promotion.js';
import { commitsInGrace, LiveObjects, type Pruning, prune } from './prune.js';
import type { PublishOptions, PublishResult } from './publish.js';
import { planRefChanges, type RefChanges, type RefRequest } from './ref-changes.js';
import type { Release } from './selection.js';
import type { Signers } from './signing.js';
import type { Entry } from './storage/storage.js';
import { StoredTrees } from './stored-trees.js';
import { BAGGED, Heads } from './summary/heads.js';
import { changesMetadata, gatherSettings } from './summary/metadata.js';
import { stageMetadataCommit } from './summary/metadata-commit.js';
import { type Survey, surveyArchive } from './survey.js';
import { retireHeads, switchOver } from './switch-over.js';
import { versionsOf } from './versions.js';
import { isSigned, type Visit, writeCommits } from './write-commits.js';

export interface Job {
  repository: Repository | null;
  releases: ReadonlyMap<string, Release>;
  promotion: Promotion | null;
  aliases: Aliases;
  /** If set, every other ref is withdrawn. */
  onlyThese: readonly string[] | null;
  signers: Signers;
  /** The paths that on-demand mounts of its heads are to fetch ahead. */
  prefetch?: string[] | undefined;
}

interface Plan {
  survey: Survey;
  heads: Heads;
  request: RefRequest;
  changes: RefChanges;
  settings: gv.Dictionary;
}

export class Update {
  /** From then on clients may have seen a change. */
  hasBegunToSwitch = false;
  readonly #archive: Archive;
  readonly #job: Job;
  readonly #plan: Plan;
  readonly #options: PublishOptions;
  readonly #strategy: Strategy;
  readonly #trees: StoredTrees;
  readonly #deltas: DeltaSet;
  readonly #grace: Grace;

  /** Reads the destination, and makes every check that could refuse the job. It changes nothing. */
  static async prepare(archive: Archive, job: Job, options: PublishOptions): Promise<Update> {
    const survey = await surveyArchive(archive, namedRefs(job, options), options);
    const { refs, listed, catalog } = survey;
    const aliases = await readAliases(archive, refs, options);
    const releases = new Map(job.releases);
    for (const [ref, release] of options.continueHistory ? job.releases : [])
      releases.set(ref, await continueHistory(archive, refs, ref, release));
    if (job.promotion) releases.set(job.promotion.to, await promotedRelease(archive, refs, aliases, job.promotion));

    const request = { releases, aliases: job.aliases, withdraw: options.withdraw ?? [], onlyThese: job.onlyThese };
    const changes = await planRefChanges(archive, { ...refs, aliases, listed }, request);
    const heads = new Heads(archive, catalog.heads);
    const coming = new Set([...releases.values()].map(({ id }) => id));
    const staying = [...changes.after].filter(([ref, id]) => !coming.has(id) && !changes.aliases.has(ref));
    await heads.checkPresent(staying, survey.isTrusted || !archive.directory);
    const publication = { releases, newAliases: job.aliases, changes, signers: job.signers, knownKeys: catalog.keys };
    await checkNoLockout(archive, publication, options);
    const settings = await gatherSettings(archive, survey.summary?.metadata ?? [], options);
    return new Update(archive, job, { survey, heads, request, changes, settings }, options);
  }

  private constructor(archive: Archive, job: Job, plan: Plan, options: PublishOptions) {
    [this.#archive, this.#job, this.#plan, this.#options] = [archive, job, plan, options];
    this.#strategy = parseStrategies(options.deltas);
    this.#trees = new StoredTrees(job.repository, archive);
    this.#deltas = new DeltaSet(archive, plan.survey.catalog.deltas, options);
    this.#grace = new Grace(archive, options);
  }

  async carryOut(): Promise<PublishResult> {
    const [archive, options, deltas, grace] = [this.#archive, this.#options, this.#deltas, this.#grace];
    const { survey, heads, request, changes, settings } = this.#plan;
    const { signers } = this.#job;
    // The catalog is no guide to what another program has done, and a prune takes nothing on trust.
    const isInDoubt = !survey.isCurrent || options.prune === true;
    const mends = isBare(request, options) || options.all === true;
    // Checking every delta of a bucket takes several requests for each, which a mirror would pay at every run.
    const checksAll = isInDoubt || (mends && (archive.directory !== null || !options.all));
    await deltas.survey({ byListing: checksAll || archive.followsFailure || mends });
    const keep = options.keep ?? Math.max(1, this.#strategy.latest);
    const concerned = await this.#concernedRefs();
    if (mends && !options.prune) await this.#forgetWhatIsLost(concerned, keep);
    const toSign = await this.#unfinished(concerned);
    const visits = toSign.filter((visit) => this.#isAskedFor(visit));
    await this.#warnOfStaleRefs();

    await writeCommits(archive, toSign, this.#trees, signers, options);
    if (options.onDemand !== false) await makeIndexes(archive, visits, { ...this.#job, trees: this.#trees }, options);
    if (this.#job.prefetch) await makePrefetchLists(archive, concerned, this.#job.prefetch, options);
    await archive.flush();
    const reusedDeltas = await this.#reuseDeltas(visits);
    const made = await this.#makeDeltas(visits);
    const pruning = options.prune ? await this.#findLive(keep) : null;
    const bagging = { visits, keep, pruning, heads, others: changes.after, trees: this.#trees };
    const bags = options.bags === false ? null : await makeBags(archive, bagging, options);
    await this.#noteFinished(toSign, bags?.covered);

    const { files, after } = await this.#lookAgain();
    if (pruning) {
      await pruning.live.add(await this.#versionsOfOthers(files, after, keep));
      for (const delta of deltas.all) if (!pruning.live.ids.hasHex(delta.to)) deltas.drop(delta);
    }
    const signed = new Set(toSign.map(({ commit }) => commit));
    await deltas.updateSignatures((commit) => checksAll || signed.has(commit));
    // Naming a head again brings back its indexes too.
    for (const { commit, previous } of visits) if (commit === previous) deltas.changedTargets.add(commit);
    archive.endStep();
    const tables = await indexDeltas(archive, deltas, after.values(), checksAll ? null : survey.catalog.routes);
    options.signal?.throwIfAborted();
    const content = { refs: after, foreignRefs: files.foreign, heads, tables, settings };
    const begin = (): void => {
      this.hasBegunToSwitch = true;
    };
    const summaries = await switchOver(
      archive,
      { survey, files, changes, content, deltas, signers, grace, begin },
      options,
    );

    const kept = pruning && {
      ...pruning,
      bags: bags?.inUse ?? null,
      routeIndexes: tables.routeIndexes.values(),
      summaries,
    };
    return {
      destination: archive.location,
      dryRun: options.dryRun === true,
      refs: concerned.map(({ release, ...ref }) => (release?.made ? { ...ref, source: release.made.source } : ref)),
      aliases: [...changes.aliases]
        .filter(([name]) => request.aliases.has(name) || changes.before.get(name) !== after.get(name))
        .map(([name, target]) => ({ name, target, commit: after.get(name) as Checksum })),
      withdrawn: changes.withdrawn.map(({ name, commit }) => ({ name, commit })),
      deltas: made,
      reusedDeltas,
      newBags: bags?.made ?? 0,
      summaryChanged: summaries.summary.changed || summaries.index?.changed === true,
      pruned: kept && (await prune(archive, kept, grace)),
      written: archive.written,
    };
  }

  /** The refs that were named, or with none named, all. `ostree-metadata` is among them if it moves. */
  async #concernedRefs(): Promise<Visit[]> {
    const { request, changes } = this.#plan;
    const { releases } = request;
    const { before, after, moved } = changes;
    const isSettled = releases.has(METADATA_REF) || request.withdraw.includes(METADATA_REF);
    const metadataCommit = isSettled
      ? null
      : await stageMetadataCommit(this.#archive, after.get(METADATA_REF) ?? null, this.#options);
    if (metadataCommit) {
      after.set(METADATA_REF, metadataCommit);
      moved.add(METADATA_REF);
    }
    const isNamed = (name: string): boolean =>
      releases.has(name) || request.aliases.has(name) || (name === METADATA_REF && metadataCommit !== null);
    const names = releases.size > 0 ? [...after.keys()].filter(isNamed) : [...after.keys()];
    return names.map((name) => {
      const [commit, previous] = [after.get(name) as Checksum, before.get(name) ?? null];
      return { name, commit, previous, release: releases.get(name), newObjects: 0 };
    });
  }

  /** False for a ref that only stands by, as in a withdrawal or a change of metadata. It gets no deltas or bags. */
  #isAskedFor({ name, commit, previous, release }: Visit): boolean {
    const [{ request }, options] = [this.#plan, this.#options];
    const isNamed = release !== undefined || request.aliases.has(name);
    return isNamed || commit !== previous || options.prune === true || isBare(request, options);
  }

  /** The catalog says what was done, and not that it is still there. */
  async #forgetWhatIsLost(concerned: Visit[], keep: number): Promise<void> {
    const [archive, { signers }, hasBags] = [this.#archive, this.#job, this.#options.bags !== false];
    if (hasBags && !archive.directory) archive.remember(await archive.list('bags'));
    // A GPG key signs once to show its id, and must not be asked by all heads at once.
    await signers.ids();
    await archive.inParallel(concerned, async (visit) => {
      const facts = this.#plan.heads.factsOf(visit.commit);
      if (!facts?.done.length || visit.release?.isNamed) return;
      if (!(await isSigned(archive, visit, signers))) facts.done = facts.done.filter((task) => task === BAGGED);
      if (!(await archive.exists(indexPath(visit.commit)))) facts.done = facts.done.filter((task) => task !== INDEXED);
      if (hasBags && !(await isBagged(archive, visit, keep))) facts.done = facts.done.filter((task) => task !== BAGGED);
    });
  }

  /** What this run does for a head, in the words that the catalog keeps it in. */
  async #tasksFor(visit: Visit): Promise<string[]> {
    const { release } = visit;
    const { latest, scratch } = this.#strategy;
    const brief = (bytes: Buffer): string => checksumOf(bytes).slice(0, 12);
    const keys = (await this.#job.signers.ids()).map((id) => `key:${brief(Buffer.from(id))}`);
    if (!this.#isAskedFor(visit)) return keys;
    return [
      ...keys,
      ...(release?.commitMeta ? [`upstream:${brief(release.commitMeta)}`] : []),
      ...(latest > 0 ? [`deltas:${latest}`] : []),
      ...(scratch ? ['scratch'] : []),
      ...(this.#options.bags === false ? [] : [BAGGED]),
      ...(this.#options.onDemand === false ? [] : [INDEXED]),
    ];
  }

  /** Leaves out the refs that were not named one by one, and for which an earlier run has done all that this one would. */
  async #unfinished(concerned: Visit[]): Promise<Visit[]> {
    const { heads, request } = this.#plan;
    // With no names the keys sign every head of a folder. In a bucket that would cost requests for each.
    const signsAll = this.#archive.directory !== null && request.aliases.size === 0;
    for (const commit of this.#deltas.changedTargets) {
      const facts = heads.factsOf(commit);
      if (facts) facts.done = facts.done.filter((task) => task === BAGGED);
    }
    const visits: Visit[] = [];
    for (const visit of concerned) {
      if (!signsAll && !this.#isAskedFor(visit)) continue;
      const done = heads.factsOf(visit.commit)?.done;
      const isDue = !done || visit.release?.isNamed || visit.commit !== visit.previous || this.#options.prune;
      if (isDue || (await this.#tasksFor(visit)).some((task) => !done.includes(task))) visits.push(visit);
    }
    return visits;
  }

  async #noteFinished(visits: Visit[], bagged: ReadonlySet<Checksum> | undefined): Promise<void> {
    const { heads } = this.#plan;
    await this.#archive.inParallel(visits, async (visit) => {
      const facts = await heads.learn(visit.commit);
      const { release } = visit;
      if (release?.made) facts.flatpak ??= heads.factsOf(release.made.source)?.flatpak ?? null;
      if (!(await this.#archive.objects.hasCommit(visit.commit))) return;
      // A promotion makes no index where its source has none, so that is left to do.
      const lacksIndex = release?.stored === null && !(await this.#archive.exists(indexPath(visit.commit)));
      const isDone = (task: string): unknown =>
        task === BAGGED ? bagged?.has(visit.commit) : task !== INDEXED || !lacksIndex;
      const tasks = (await this.#tasksFor(visit)).filter(isDone);
      facts.done = [...new Set([...facts.done, ...tasks])];
    });
  }

  /** A job that has copied `refs/` from an older state would otherwise undo a release without a word. */
  async #warnOfStaleRefs(): Promise<void> {
    const { survey, heads, request, changes } = this.#plan;
    for (const { name, collection, commit } of survey.listed) {
      const now = changes.before.get(name);
      if (
        collection !== null ||
        !now ||
        now === commit ||
        now !== changes.after.get(name) ||
        request.releases.has(name)
      )
        continue;
      const listed = heads.factsOf(commit) ?? (await this.#archive.objects.commitIfAny(commit))?.commit;
      if (listed && (await heads.learn(now)).timestamp < listed.timestamp)
        warn(this.#options, `${name} goes back in time, since its file has an older commit than the summary`);
    }
  }

  async #reuseDeltas(visits: Visit[]): Promise<DeltaName[]> {
    const [archive, { latest }] = [this.#archive, this.#strategy];
    const { name, commit, previous, release } = visits.find((visit) => visit.release?.stored === null) ?? {};
    if (!commit || !release?.made) return [];
    const reused = await reuseDeltas(archive, this.#deltas, release.made.source, await archive.objects.commit(commit));
    await archive.flush();
    if (
      latest === 0 &&
      previous &&
      previous !== commit &&
      !this.#deltas.leadingTo(commit).some(({ from }) => from === previous)
    )
      notify(this.#options, `there is no delta to reuse for ${name}; --deltas incremental would compile one`);
    return reused;
  }

  async #makeDeltas(visits: Visit[]): Promise<MadeDelta[]> {
    const [archive, options] = [this.#archive, this.#options];
    const made: MadeDelta[] = [];
    const add = async (name: DeltaName, force: boolean): Promise<void> => {
      const delta = await addDelta(archive, this.#deltas, this.#trees, name, force, options);
      if (delta) made.push(delta);
      await archive.flush();
    };
    const extra: DeltaName[] = [];
    for (const { from, to } of options.extraDeltas ?? [])
      extra.push({ from: from === undefined ? null : await this.#findCommit(from), to: await this.#findCommit(to) });
    for (const name of extra) await add(name, true);
    for (const { name: ref, commit, release } of visits.filter(({ name }) => name !== METADATA_REF)) {
      for (const name of await wantedDeltas(archive, ref, commit, this.#strategy)) {
        this.#trees.lend(release);
        await add(name, false);
      }
    }
    return made;
  }

  async #findCommit(name: string): Promise<Checksum> {
    const { location, objects } = this.#archive;
    const { after } = this.#plan.changes;
    const id = after.get(name) ?? name;
    if (isChecksum(id) && (await objects.hasCommit(id))) return id;
    if (/\^$|^[0-9a-f]{4,63}$/.test(name))
      throw new CfstoreError(
        'USAGE',
        `${location} has no ref ${quote(name)}`,
        'For a delta in a destination, give one of its refs or a whole commit id.',
      );
    throw unknownRef(location, name, [...after.keys()]);
  }

  /** What a prune keeps. */
  async #findLive(keep: number): Promise<Pruning> {
    const archive = this.#archive;
    const { survey, changes } = this.#plan;
    const objectFiles = await archive.list('objects');
    archive.remember(objectFiles.filter(({ path }) => path.endsWith('.commit')));
    const versions = new Map<string, Checksum[]>();
    await archive.inParallel([...changes.after], async ([ref, head]) =>
      versions.set(ref, await versionsOf(archive, ref, head, keep)),
    );
    const own = [...changes.after.keys()].flatMap((ref) => versions.get(ref)?.toReversed() ?? []);
    const live = new LiveObjects(archive);
    await live.add([...own, ...(await this.#versionsOfOthers(survey.refs, new Map(), keep))]);
    retireHeads(this.#grace, survey, changes.after, survey.refs.foreign);
    const spared = (await commitsInGrace(archive, objectFiles, this.#grace))
      .filter((id) => !live.ids.hasHex(id))
      .sort();
    await live.add(spared);
    return { objectFiles, live, commits: [...new Set([...spared, ...own])], spared };
  }

  /** Of the foreign refs, and of the heads that were not in the plan. */
  async #versionsOfOthers({ foreign }: RefFiles, heads: Refs, keep: number): Promise<Checksum[]> {
    const unplanned = [...heads].flatMap(([ref, id]) => (this.#plan.changes.after.get(ref) === id ? [] : id));
    const versions: Checksum[] = [];
    for (const tip of [...foreign.map(({ commit }) => commit), ...unplanned])
      versions.push(...(await versionsOf(this.#archive, null, tip, keep)));
    return versions;
  }

  /** ostree may have moved other refs in the meantime. "ostree refs --create" takes no lock, so even during a prune. */
  async #lookAgain(): Promise<{ files: RefFiles; after: Refs }> {
    const archive = this.#archive;
    const { survey, request, changes } = this.#plan;
    if (!archive.directory) return { files: survey.refs, after: changes.after };
    const entries = await archive.list('refs');
    const known = survey.refs.files;
    const isSame = ({ path, version }: Entry): boolean => version !== null && known.get(path)?.version === version;
    if (entries.length === known.size && entries.every(isSame)) return { files: survey.refs, after: changes.after };
    const files = await readRefFiles(archive, entries, known, {});
    const aliases = await readAliases(archive, files, {});
    const { after } = await planRefChanges(archive, { ...files, aliases, listed: survey.listed }, request);
    for (const ref of changes.moved) after.set(ref, changes.after.get(ref) as Checksum);
    return { files, after };
  }
}

/** Null for a job that concerns every ref. */
function namedRefs({ releases, promotion, aliases, onlyThese }: Job, options: PublishOptions): string[] | null {
  const promoted = promotion ? [promotion.from.replace(/@.*/s, ''), promotion.to] : [];
  const named = [...releases.keys(), ...promoted, ...[...aliases].flat(), ...(options.withdraw ?? [])];
  return named.length === 0 || onlyThese || options.prune ? null : named;
}

/** A publish that is asked for nothing in particular looks for what needs mending. */
function isBare({ releases, aliases, withdraw, onlyThese }: RefRequest, options: PublishOptions): boolean {
  const namesNothing = releases.size + aliases.size + withdraw.length === 0 && !onlyThese;
  return namesNothing && !changesMetadata(options) && !options.extraDeltas?.length;
}
