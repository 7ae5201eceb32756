/* Looks for the cheapest chain of deltas to a commit, and stops when looking would cost more than it could save. */

import type { DeltaObject, Superblock } from '../../../formats/delta/superblock.js';
import type { Checksum } from '../../../formats/ids.js';
import type { DeltaOffer } from '../../../remote/sources/source.js';
import { listCommits } from '../../../store/commits.js';
import { sum } from '../../../text.js';
import type { Inventory } from '../../inventory.js';
import { neededByDeltas } from '../../memory-needs.js';
import type { ReadOnlySession } from '../../session.js';
import type { VerifiedCommit } from '../../verify/verified-commit.js';
import { DeltaBase } from './base.js';
import type { DeltaOffers } from './offers.js';
import { cheapestChains, costOf, type Estimate, type PricedChain, priceChain, ROUND_TRIP_COST } from './pricing.js';

/** Superblocks of direct deltas are fetched side by side, this many at most. */
const MAX_DIRECT = 4;
const MAX_CHAINS = 4;
const MAX_CHAIN_LENGTH = 8;
/** Commits in between whose deltas are looked up. Each may cost a request for its index. */
const MAX_DETOURS = 16;
/** xz across files rarely leaves less than this share of what deflating each does. */
const BEST_XZ_GAIN = 0.5;
export const SUPERBLOCK_BYTES_PER_OBJECT = 33;

export type DeltaChain = PricedChain & {
  base: DeltaBase | null;
  /** Whether each superblock matched a checksum that the source lists, or came from the user. */
  isVouchedFor: boolean;
  /** Where a delta's parts are, if not in the source's `deltas/`. */
  directoryOf?(superblock: Superblock): string;
};

export interface Findings {
  best: DeltaChain | null;
  /** What single objects would cost, as far as the superblocks tell. */
  withoutDeltas: Estimate | null;
  /** The least memory that would do for one of the chains that were passed over for lack of it. */
  neededMemory: number | null;
}

/** Single objects, as a rival to deltas. */
export interface Singles {
  /** Whether a delta from scratch is worth its superblock, which lists every object. Asked only if there is no other. */
  wantsScratch(): Promise<boolean>;
}

export function isKnownTo(inventory: Inventory): (object: DeltaObject) => boolean {
  return ({ id, type }) => (type === 'file' ? inventory.findFile(id) : inventory.findMetadata(id)) !== null;
}

/** `singles` is null where deltas must deliver every object. */
export async function searchDeltas(
  session: ReadOnlySession,
  offers: DeltaOffers,
  { found, previous }: VerifiedCommit,
  singles: Singles | null,
): Promise<Findings> {
  const { repository, inventory, memory } = session;
  const target = found.id;
  // The likeliest commits for a delta to start from, best first.
  const hints = [...new Set([previous ?? [], found.commit.parent ?? []].flat())];
  const allowSingles = singles !== null;
  const wantsScratch = singles?.wantsScratch ?? ((): boolean => true);
  const stored = new Set(listCommits(repository).filter((commit) => commit !== target));
  const findings: Findings = { best: null, withoutDeltas: null, neededMemory: null };
  let listedObjects = 0;

  const consider = async (chain: DeltaOffer[]): Promise<void> => {
    const from = chain[0]?.from;
    const base = from ? DeltaBase.open(session, from) : null;
    const missingSourceShare = (await base?.missingShare()) ?? 0;
    if (from && (!base || missingSourceShare === 1)) return;
    const superblocks = await Promise.all(chain.map((offer) => offers.superblock(offer)));
    if (superblocks.includes(null)) return;
    const priced = priceChain(superblocks as Superblock[], {
      isKnown: isKnownTo(inventory),
      allowSingles,
      missingSourceShare,
    });
    const needed = neededByDeltas(inventory.loadWith(0), priced.steps);
    // Where there is no other way, each part is tried, since what it really needs may be less.
    if (allowSingles && !memory.fits(needed)) {
      findings.neededMemory = Math.min(needed, findings.neededMemory ?? needed);
      return;
    }
    listedObjects ||= sum(priced.steps, ({ superblock }) => sum(superblock.parts, ({ objects }) => objects.length));
    if (!findings.best || priced.cost < findings.best.cost)
      findings.best = { ...priced, base, isVouchedFor: chain.every(({ digest }) => digest) };
    // A single delta lists exactly what is new; a chain only gives a floor.
    if (!findings.withoutDeltas || chain.length === 1) findings.withoutDeltas = priced.withoutDeltas;
  };
  const isWorthLooking = (links: number, fromScratch: boolean): boolean => {
    const { best, withoutDeltas } = findings;
    if (!best || !withoutDeltas) return true;
    const cheapest = allowSingles ? Math.min(best.cost, costOf(withoutDeltas)) : best.cost;
    const floor = fromScratch ? BEST_XZ_GAIN * withoutDeltas.downloadBytes : 0;
    return cheapest - floor > 2 * links * (ROUND_TRIP_COST + SUPERBLOCK_BYTES_PER_OBJECT * listedObjects);
  };
  const byLikelihood = (a: DeltaOffer, b: DeltaOffer): number => rank(a.from, hints) - rank(b.from, hints);

  const routes = await offers.routesTo(target, [null, ...stored]);
  if (routes) {
    const chains = cheapestChains(routes, target);
    const starts = [...chains.keys()].filter((start) => start === null || stored.has(start));
    // They come cheapest first, so only the first that can be used needs its superblocks.
    for (const start of starts.slice(0, MAX_DIRECT)) {
      if (!findings.best && (start || (await wantsScratch()))) await consider(chains.get(start) as DeltaOffer[]);
    }
    return findings;
  }

  const listed = await offers.leadingTo(target, { useIndex: true });
  const arriving = listed ?? [...hints, null].map((from) => ({ from, to: target }));
  const direct = arriving.filter(({ from }) => from && stored.has(from)).sort(byLikelihood);
  await Promise.all(direct.slice(0, MAX_DIRECT).map((offer) => consider([offer])));

  const fromScratch = arriving.filter(({ from }) => !from).map((offer) => [offer]);
  const canDetour = listed && isWorthLooking(2, false);
  const chains = canDetour ? await findChains(offers, listed, stored, stored.size > 0 || fromScratch.length === 0) : [];
  for (const chain of chains.filter(([first]) => first?.from).slice(0, MAX_CHAINS)) {
    if (isWorthLooking(chain.length, false)) await consider(chain);
  }
  const [scratch] = [...fromScratch, ...chains.filter(([first]) => !first?.from)];
  if (findings.neededMemory && !findings.best) return findings;
  if (scratch && (findings.best ? isWorthLooking(scratch.length, true) : await wantsScratch())) await consider(scratch);
  return findings;
}

function rank(commit: Checksum | null, hints: Checksum[]): number {
  const index = hints.indexOf(commit as Checksum);
  return index < 0 ? hints.length : index;
}

/** Chains of two deltas or more that start at a stored commit or from scratch, shortest first. */
async function findChains(
  offers: DeltaOffers,
  last: DeltaOffer[],
  stored: Set<Checksum>,
  wanted: boolean,
): Promise<DeltaOffer[][]> {
  const chains: DeltaOffer[][] = [];
  const visited = new Set<Checksum | undefined>([last[0]?.to]);
  const open = wanted ? last.map((offer) => [offer]) : [];
  for (const chain of open) {
    const from = chain[0]?.from;
    if (!from || stored.has(from)) {
      if (chain.length > 1) chains.push(chain);
    } else if (!visited.has(from) && visited.size <= MAX_DETOURS && chain.length < MAX_CHAIN_LENGTH) {
      visited.add(from);
      for (const offer of (await offers.leadingTo(from, { useIndex: false })) ?? []) open.push([offer, ...chain]);
    }
  }
  return chains;
}
