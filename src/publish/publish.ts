/* `publish`: objects, then deltas and bags, then refs, then the summary. A client sees one whole version or the next. */
import { mkdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { CfstoreError, withContext } from '../errors.js';
import type { IdSet } from '../formats/byte-sets.js';
import type { DeltaName } from '../formats/delta/names.js';
import * as gv from '../formats/gvariant/codecs.js';
import { type Checksum, isChecksum } from '../formats/ids.js';
import { parseCommit, refBindings } from '../formats/ostree/commit.js';
import { isRef, ostreeObjectPath } from '../formats/ostree/names.js';
import { ENGINES, signaturesIn, withSignatures } from '../formats/ostree/signatures.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { type OperationOptions, warn } from '../operation.js';
import { bareRef } from '../pull/targets.js';
import { unknownRef } from '../remote/sources/source.js';
import { loadCommit } from '../store/commits.js';
import { holding, withLock } from '../store/lock.js';
import { readCommitMeta } from '../store/refs/records.js';
import { resolveRef, resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { abbreviate, quote } from '../text.js';
import { Archive } from './archive.js';
import { BagPacker } from './bags.js';
import { addDelta, indexDeltas, type MadeDelta, parseStrategies, surveyDeltas, wantedDeltas } from './deltas.js';
import { exportCommit } from './export-objects.js';
import { liveObjects, type Pruned, prune } from './prune.js';
import { Signers, type SigningOptions } from './signing.js';
import { checkStaysSigned, writeSummary } from './summary.js';
import { noteVersion, versionsOf } from './versions.js';

export interface PublishOptions extends OperationOptions, SigningOptions {
  /** Any of `incremental` (the default), `latest:N` and `scratch`; or `none`. */
  deltas?: readonly string[] | undefined;
  /** More deltas to make, between refs or commits of the destination. They are kept whatever they save. */
  extraDeltas?: readonly { from?: string | undefined; to: string }[] | undefined;
  /** False makes no bags. */
  bags?: boolean | undefined;
  /** False lets a signed summary be replaced by an unsigned one. */
  sign?: boolean | undefined;
  /** Removes what the kept versions do not need. */
  prune?: boolean | undefined;
  /** How many earlier versions of each ref are kept and bagged. The default is as many as deltas need, and at least 1. */
  keep?: number | undefined;
}

export interface PublishResult {
  destination: string;
  /** The refs that were named, or with none named, all. */
  refs: { name: string; commit: Checksum; previous: Checksum | null; newObjects: number }[];
  /** Those that this run compiled. */
  deltas: MadeDelta[];
  newBags: number;
  written: { files: number; bytes: number };
  summaryChanged: boolean;
  pruned: Pruned | null;
}

/**
 * Writes stored refs, each `NAME` or `REV=REF`, into an archive repository. With no names it only adds deltas,
 * bags and signatures to the refs that are there, and `repository` may be null.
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
  if (options.sign === false && !signers.isEmpty)
    throw new CfstoreError('USAGE', '--no-sign cannot go with a key to sign with');
  if (!Number.isInteger(options.keep ?? 0) || (options.keep ?? 0) < 0)
    throw new CfstoreError('USAGE', 'what to keep must be a whole number, 0 or more');
  if (names.length > 0 && !repository) throw new CfstoreError('USAGE', 'there is no repository to publish from');

  const run = (commits: Map<string, CommitTree>): Promise<PublishResult> => {
    if (commits.size > 0) mkdirSync(path, { recursive: true });
    const work = async (): Promise<PublishResult> => {
      const archive = new Archive(path, { create: commits.size > 0 });
      try {
        // libostree's own lock. Without it, a prune would take the objects that its open commit counts on.
        const mode = options.prune ? 'exclusive' : 'shared';
        const change = (): Promise<PublishResult> => update(repository, archive, commits, signers, options);
        return await holding(join(path, '.lock'), mode, options, change, { holder: 'libostree', records: true });
      } finally {
        archive.discardStaged();
      }
    };
    return holding(path, 'exclusive', options, work, { holder: 'another publish' }).catch((error) =>
      Promise.reject(withContext(error, `cannot publish to ${path}`)),
    );
  };
  if (!repository || names.length === 0) return run(new Map());
  if (path === repository.path) throw new CfstoreError('USAGE', 'the destination is the repository itself');
  return withLock(repository, 'shared', options, () => run(resolveNames(repository, names)));
}

function resolveNames(repository: Repository, names: readonly string[]): Map<string, CommitTree> {
  const commits = new Map<string, CommitTree>();
  for (const name of names) {
    const [revision = '', given] = name.split(/=(.*)/s);
    if (given === undefined && isChecksum(revision))
      throw new CfstoreError('USAGE', `commit ${abbreviate(revision)} needs a name`, 'Publish it as COMMIT=REF.');
    const ref = given ?? bareRef(resolveRef(repository, revision));
    if (!isRef(ref)) throw new CfstoreError('USAGE', `${quote(ref)} is not a valid ref name`);
    const tree = loadCommit(repository, resolveRevision(repository, revision));
    if ((commits.get(ref) ?? tree).id !== tree.id)
      throw new CfstoreError('USAGE', `${quote(ref)} is named twice, with different commits`);
    const bound = refBindings(tree.commit);
    if (bound && !bound.includes(ref)) {
      const problem = `commit ${abbreviate(tree.id)} is bound to ${bound.map(quote).join(', ')}, so clients would refuse it as ${quote(ref)}`;
      throw new CfstoreError('BINDING', problem, `Publish it as ${revision}=${bound[0] ?? 'REF'}.`);
    }
    commits.set(ref, tree);
  }
  return commits;
}

async function update(
  repository: Repository | null,
  archive: Archive,
  commits: Map<string, CommitTree>,
  signers: Signers,
  options: PublishOptions,
): Promise<PublishResult> {
  checkStaysSigned(archive, signers, options.sign === false);
  const before = archive.refs('heads');
  const heads = new Map([...before].map(([ref, id]) => [ref, commits.get(archive.resolveAlias(ref))?.id ?? id]));
  for (const [ref, { id }] of commits) heads.set(ref, id);
  const chosen = new Map([...heads].filter(([ref]) => commits.size === 0 || commits.has(ref)));
  checkNoClash([...heads.keys()]);

  const refs: PublishResult['refs'] = [];
  for (const [name, commit] of chosen) {
    const [tree, previous] = [commits.get(name), before.get(name) ?? null];
    const newObjects = repository && tree ? await exportCommit(repository, archive, tree, name, options) : 0;
    await signCommit(archive, commit, repository && tree ? readCommitMeta(repository, commit) : null, signers);
    if (previous && timeOf(archive, commit) < timeOf(archive, previous))
      warn(options, `${name} goes back in time, so clients will need --allow-downgrade`);
    noteVersion(archive, name, commit, previous ?? undefined);
    refs.push({ name, commit, previous, newObjects });
  }
  await archive.flush();
  for (const { id } of commits.values()) archive.remove(`state/${id}.commitpartial`);

  const strategy = parseStrategies(options.deltas);
  const deltas = await makeDeltas(archive, heads, wantedDeltas(archive, chosen, strategy), options);
  const kept = keptCommits(archive, heads, options.keep ?? Math.max(1, strategy.latest));
  const objects = options.prune
    ? liveObjects(archive, [...kept, ...archive.refs('mirrors').values(), ...archive.refs('remotes').values()])
    : null;
  const bags = options.bags === false ? null : await makeBags(archive, kept, objects, options);

  const served = surveyDeltas(archive, options).filter(({ to }) => !objects || objects.hasHex(to));
  const tables = indexDeltas(archive, served, heads.values());
  await archive.flush();
  options.signal?.throwIfAborted();
  for (const [ref, commit] of commits) archive.stage(`refs/heads/${ref}`, `${commit.id}\n`);
  const summaryChanged = await writeSummary(archive, heads, tables, signers);
  if (refs.some(({ commit, previous }) => commit !== previous)) dropFlatpakIndex(archive, options);

  const pruned =
    objects &&
    prune(archive, {
      objects,
      bags: bags?.inUse ?? null,
      routeIndexes: tables.routeIndexes.values(),
      commits: new Set([...kept, ...served.map(({ to }) => to)]),
    });
  return {
    destination: archive.path,
    refs,
    deltas,
    newBags: bags?.made ?? 0,
    written: archive.written,
    summaryChanged,
    pruned,
  };
}

/** Refs are files, so `a` and `a/b` cannot both exist. */
function checkNoClash(refs: string[]): void {
  const all = new Set(refs);
  for (const ref of refs) {
    const parts = ref.split('/');
    const clash = parts.map((_, count) => parts.slice(0, count).join('/')).find((prefix) => all.has(prefix));
    if (clash)
      throw new CfstoreError(
        'USAGE',
        `the refs ${quote(clash)} and ${quote(ref)} cannot both be published`,
        'Publish one as REV=REF.',
      );
  }
}

function timeOf(archive: Archive, commit: Checksum): bigint {
  return archive.size(ostreeObjectPath(commit, 'commit')) === null
    ? 0n
    : parseCommit(archive.metadata(commit, 'commit')).timestamp;
}

/** Signatures only ever gather: those that are published, those from upstream, and ours. */
async function signCommit(
  archive: Archive,
  commit: Checksum,
  upstream: Buffer | null,
  signers: Signers,
): Promise<void> {
  const path = ostreeObjectPath(commit, 'commitmeta');
  const [published = [], pulled = []] = [archive.read(path), upstream].map((bytes) =>
    bytes ? gv.decode(gv.dictionary, bytes) : [],
  );
  let metadata = [...published, ...pulled.filter(({ key }) => !published.some((entry) => entry.key === key))];
  for (const engine of ENGINES) metadata = withSignatures(metadata, engine, signaturesIn(pulled, engine));
  metadata = await signers.sign(archive.metadata(commit, 'commit'), metadata);
  if (metadata.length > 0) archive.stage(path, gv.encode(gv.dictionary, metadata));
}

async function makeDeltas(
  archive: Archive,
  heads: Map<string, Checksum>,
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
function keptCommits(archive: Archive, heads: Map<string, Checksum>, earlier: number): Checksum[] {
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

/** Flatpak prefers its index to the summary, and would go on seeing the old refs. */
function dropFlatpakIndex(archive: Archive, options: OperationOptions): void {
  if (archive.size('summary.idx') === null) return;
  for (const path of ['summary.idx', 'summary.idx.sig']) archive.remove(path);
  warn(options, 'removed summary.idx, which no longer lists the current refs; Flatpak will use the summary');
}
