/* An archive's static deltas: which to make, and making them. */

import { CfstoreError } from '../errors.js';
import { type DeltaName, deltaDirectory, formatDeltaName } from '../formats/delta/names.js';
import { encodeSuperblock, type Superblock } from '../formats/delta/superblock.js';
import type { Checksum } from '../formats/ids.js';
import type { CommitObject } from '../formats/ostree/commit.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import type { OperationOptions } from '../operation.js';
import type { Options } from '../options/table.js';
import { describeDelta } from '../pull/routes/delta/offers.js';
import { costOf } from '../pull/routes/delta/pricing.js';
import { quote, sum } from '../text.js';
import type { Archive } from './archive.js';
import type { DeltaSet } from './delta-set.js';
import { sourceOf } from './promotion.js';
import { NOTES } from './storage/storage.js';
import type { StoredTrees } from './stored-trees.js';
import { versionsOf } from './versions.js';

/** A delta must cost at most this share of its single objects. */
const WORTHWHILE = 0.9;

/** It holds an empty file for each delta that saved too little, so that none is compiled twice. */
export const DROPPED_NOTES: string = `${NOTES}/dropped`;

export interface Strategy {
  /** From how many earlier versions. */
  latest: number;
  scratch: boolean;
}

export function parseStrategies(texts: readonly string[] = ['incremental']): Strategy {
  const strategy = { latest: 0, scratch: false };
  for (const text of texts) {
    const count = text === 'incremental' ? 1 : Number(/^latest:(\d{1,3})$/.exec(text)?.[1] ?? 0);
    if (!count && text !== 'scratch' && !(text === 'none' && texts.length === 1)) {
      throw new CfstoreError(
        'USAGE',
        `${quote(text)} is not a strategy for deltas`,
        'Use incremental, latest:N or scratch, or none alone.',
      );
    }
    strategy.latest = Math.max(strategy.latest, count);
    strategy.scratch ||= text === 'scratch';
  }
  return strategy;
}

export async function wantedDeltas(
  archive: Archive,
  ref: string,
  to: Checksum,
  { latest, scratch }: Strategy,
): Promise<DeltaName[]> {
  if ((latest === 0 && !scratch) || !(await archive.objects.hasCommit(to))) return [];
  const earlier = (await versionsOf(archive, ref, to, latest)).slice(1);
  return [...earlier, ...(scratch ? [null] : [])].map((from) => ({ from, to }));
}

export interface MadeDelta extends DeltaName {
  size: number;
  /** What its objects cost singly. */
  objectsSize: number;
  /** False if it saved too little, and was dropped. */
  published: boolean;
}

function readCommitMeta(archive: Archive, commit: Checksum): Promise<Buffer | null> {
  return archive.read(ostreeObjectPath(commit, 'commitmeta')).then((bytes) => bytes ?? null);
}

/** Stages a delta, its superblock last. Null if it was made, or dropped, before. `force` keeps it whatever it saves. */
export async function addDelta(
  archive: Archive,
  deltas: DeltaSet,
  trees: StoredTrees,
  name: DeltaName,
  force: boolean,
  options: OperationOptions & Options<'memory'>,
): Promise<MadeDelta | null> {
  const droppedNote = `${DROPPED_NOTES}/${formatDeltaName(name)}`;
  if ((await deltas.find(name)) || (!force && (await archive.exists(droppedNote)))) return null;
  const { objects } = archive;
  const job = {
    ...(name.from ? await trees.deltaSource(name.from) : { from: null, reader: objects }),
    to: await objects.tree(name.to),
    commitMeta: await readCommitMeta(archive, name.to),
    allowFallbacks: true,
    label: describeDelta(name),
  };
  const { superblock, parts, singly } = await (await import('./delta/compile.js')).compileDelta(job, options);

  const files = [...superblock.parts, ...superblock.fallbacks];
  const size = encodeSuperblock(superblock).length + sum(files, (file) => file.size);
  const published = force || costOf({ requests: 1 + files.length, downloadBytes: size }) <= WORTHWHILE * costOf(singly);
  if (published) {
    for (const [index, part] of parts.entries()) archive.put(`${deltaDirectory(name)}/${index}`, part);
    deltas.stage(superblock);
  } else {
    archive.put(droppedNote, '');
  }
  return { ...name, size, objectsSize: singly.downloadBytes, published };
}

/**
 * A delta's parts depend only on its two trees. So those that lead to the source of a promotion, from scratch or from the
 * tree of the ref's last commit, serve the new commit too. Returns their new names.
 */
export async function reuseDeltas(
  archive: Archive,
  deltas: DeltaSet,
  source: Checksum,
  to: CommitObject,
): Promise<DeltaName[]> {
  const { objects } = archive;
  const parent = await objects.commitIfAny(to.commit.parent);
  const hasParentsTree = async (id: Checksum): Promise<boolean> => {
    if (!parent || sourceOf(parent.commit) === id) return parent !== null;
    const { rootTree, rootMeta } = (await objects.commitIfAny(id))?.commit ?? {};
    return rootTree === parent.commit.rootTree && rootMeta === parent.commit.rootMeta;
  };
  const reused: DeltaName[] = [];
  for (const twin of deltas.leadingTo(source)) {
    const name = { from: twin.from && to.commit.parent, to: to.id };
    if ((twin.from && !(await hasParentsTree(twin.from))) || (await deltas.find(name))) continue;
    const original: Superblock | null = await deltas.find(twin);
    if (!original) continue;
    for (const { index, size } of original.parts.filter(({ inline }) => !inline))
      archive.copy(`${deltaDirectory(name)}/${index}`, `${deltaDirectory(twin)}/${index}`, size);
    const commitMeta = await readCommitMeta(archive, to.id);
    deltas.stage({ ...original, ...name, commit: to.bytes, commitMeta, timestamp: Number(to.commit.timestamp) });
    reused.push(name);
  }
  return reused;
}
