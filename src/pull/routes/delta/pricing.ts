/* What a chain of deltas would cost, against fetching the same objects singly. Nothing here does I/O. */
import type { RouteEntry } from '../../../formats/delta/routes.js';
import type { DeltaObject, Fallback, PartHeader, Superblock } from '../../../formats/delta/superblock.js';
import type { Checksum } from '../../../formats/ids.js';
import { sum } from '../../../text.js';

/** Costs are in bytes. A request among many costs its headers and a share of the latency. */
export const REQUEST_COST = 4000;
/** A round trip that nothing overlaps. */
export const ROUND_TRIP_COST = 64_000;
/** Each delta of a chain stages files that the next replaces, so a longer one is no bargain. */
const MAX_ROUTE_LENGTH = 32;
/** What deflate leaves of an operating system's files. */
const DEFLATE_RATIO = 0.4;

export interface Estimate {
  requests: number;
  downloadBytes: number;
  diskBytes: number;
}

export const NOTHING: Estimate = { requests: 0, downloadBytes: 0, diskBytes: 0 };

export function costOf({ requests, downloadBytes }: Omit<Estimate, 'diskBytes'>): number {
  return downloadBytes + requests * REQUEST_COST;
}

function combine(estimates: Estimate[]): Estimate {
  const total = (key: keyof Estimate): number => Math.round(sum(estimates, (estimate) => estimate[key]));
  return { requests: total('requests'), downloadBytes: total('downloadBytes'), diskBytes: total('diskBytes') };
}

/** What to take from one delta. */
export interface DeltaStep {
  superblock: Superblock;
  parts: PartHeader[];
  fallbacks: Fallback[];
}

export interface PricedChain {
  steps: DeltaStep[];
  /** Objects of mostly known parts, which are left to be fetched singly. */
  singles: number;
  /** Of the steps and those objects together. */
  estimate: Estimate;
  /** Of fetching everything singly instead. */
  withoutDeltas: Estimate;
  cost: number;
}

export interface PricingFacts {
  isKnown(object: DeltaObject): boolean;
  /** False where objects cannot or may not be fetched singly. */
  allowSingles: boolean;
  /** The share of the first source's files that are gone. What would be made from them has to be fetched. */
  missingSourceShare: number;
}

/** A superblock gives sizes for a part, not for its objects, so the missing files count as average ones. */
function singly(part: PartHeader, missing: DeltaObject[]): Estimate {
  const countFiles = (objects: DeltaObject[]): number => sum(objects, ({ type }) => Number(type === 'file'));
  const share = countFiles(missing) / countFiles(part.objects) || missing.length / part.objects.length;
  const downloadBytes = share * Math.max(part.size, DEFLATE_RATIO * part.contentSize);
  return { requests: missing.length, downloadBytes, diskBytes: share * part.contentSize };
}

function priceStep(
  superblock: Superblock,
  isKnown: PricingFacts['isKnown'],
  allowSingles: boolean,
): Omit<PricedChain, 'cost'> {
  const fallbacks = superblock.fallbacks.filter(({ id }) => !isKnown({ id, type: 'file' }));
  const chosen = fallbacks.map(({ size, contentSize }) => ({
    requests: 1,
    downloadBytes: size,
    diskBytes: contentSize,
  }));
  const alternative = [...chosen];
  const parts: PartHeader[] = [];
  let singles = 0;
  for (const part of superblock.parts) {
    const missing = part.objects.filter((object) => !isKnown(object));
    if (missing.length === 0) continue;
    const loose = singly(part, missing);
    const packed = part.inline
      ? { ...NOTHING, diskBytes: loose.diskBytes }
      : { requests: 1, downloadBytes: part.size, diskBytes: loose.diskBytes };
    const usePart = !allowSingles || costOf(packed) <= costOf(loose);
    if (usePart) parts.push(part);
    else singles += missing.length;
    chosen.push(usePart ? packed : loose);
    alternative.push(loose);
  }
  return {
    steps: [{ superblock, parts, fallbacks }],
    singles,
    estimate: combine(chosen),
    withoutDeltas: combine(alternative),
  };
}

/** `chain` is in the order of applying. */
export function priceChain(
  chain: Superblock[],
  { isKnown, allowSingles, missingSourceShare }: PricingFacts,
): PricedChain {
  // The server may no longer have the objects of a commit in between.
  const priced = chain.map((superblock, index) =>
    priceStep(superblock, isKnown, allowSingles && index === chain.length - 1),
  );
  const estimate = combine(priced.map((step) => step.estimate));
  // Later steps may replace what earlier ones made, so only the largest is sure to be needed.
  const withoutDeltas = priced.map((step) => step.withoutDeltas).reduce((a, b) => (costOf(a) >= costOf(b) ? a : b));
  return {
    steps: priced.flatMap(({ steps }) => steps),
    singles: sum(priced, ({ singles }) => singles),
    estimate,
    withoutDeltas,
    cost: costOf(estimate) + (chain.length - 1) * ROUND_TRIP_COST + missingSourceShare * costOf(withoutDeltas),
  };
}

/** For each commit that deltas lead from to `target`, and for scratch, the cheapest chain. The cheapest comes first. */
export function cheapestChains(deltas: readonly RouteEntry[], target: Checksum): Map<Checksum | null, RouteEntry[]> {
  const arriving = new Map<Checksum | null, RouteEntry[]>();
  for (const delta of deltas) arriving.set(delta.to, (arriving.get(delta.to) ?? []).concat(delta));
  const settled = new Map<Checksum | null, RouteEntry[]>();
  const open = new Map<Checksum | null, { cost: number; chain: RouteEntry[] }>([[target, { cost: 0, chain: [] }]]);
  while (open.size > 0) {
    const [commit, { cost, chain }] = [...open].reduce((a, b) => (a[1].cost <= b[1].cost ? a : b));
    open.delete(commit);
    settled.set(commit, chain);
    for (const delta of chain.length < MAX_ROUTE_LENGTH ? (arriving.get(commit) ?? []) : []) {
      const total = cost + delta.size + ROUND_TRIP_COST;
      const isBetter = !settled.has(delta.from) && total < (open.get(delta.from)?.cost ?? Number.POSITIVE_INFINITY);
      if (isBetter) open.set(delta.from, { cost: total, chain: [delta, ...chain] });
    }
  }
  settled.delete(target);
  return settled;
}
