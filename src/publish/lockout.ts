/* Refuses a publish after which clients that pull today could not. It runs before anything is written. */

import { CfstoreError, type ErrorCode } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import * as gv from '../formats/gvariant/codecs.js';
import type { Checksum } from '../formats/ids.js';
import { type Commit, type CommitObject, futureProblem, metadataText, refBindings } from '../formats/ostree/commit.js';
import { ENGINES, type Engine, signaturesIn } from '../formats/ostree/signatures.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Options } from '../options/table.js';
import { abbreviate, plural, quote } from '../text.js';
import { type Aliases, aliasChain } from './aliases.js';
import type { Archive } from './archive.js';
import type { RefChanges } from './ref-changes.js';
import type { Release } from './selection.js';
import type { Signers } from './signing.js';
import { INDEX_FILE, readSignatures, SUMMARY_FILE } from './summary/signed-file.js';
import { notedVersions, versionsOf } from './versions.js';

export type LockoutOptions = Options<'lockout'> & OperationOptions;

export interface Publication {
  releases: ReadonlyMap<string, Release>;
  /** Those that were asked for. */
  newAliases: Aliases;
  changes: RefChanges;
  signers: Signers;
  /** The ids of the keys that publishers have signed with here. */
  knownKeys: readonly string[];
}

const KEYS: Record<Engine, { name: string; flag?: string }> = {
  gpg: { name: 'a GPG key', flag: '--gpg-sign' },
  ed25519: { name: 'an ed25519 key', flag: '--ed25519-sign' },
  spki: { name: 'an spki key' },
};
/** How far back a new commit's parent is followed in search of the ref's head. */
const MAX_ANCESTORS = 16;

/** The commit that takes the place of a signed one. */
interface Successor {
  bytes: Buffer | null;
  signatures: gv.Dictionary;
  /** It brings signatures whose keys are another publisher's business. */
  isVouchedFor(engine: Engine): boolean;
  /** It comes from another ref, whose keys this ref's clients need not trust. */
  isPromoted: boolean;
}

export async function checkNoLockout(
  archive: Archive,
  publication: Publication,
  options: LockoutOptions,
): Promise<void> {
  const check = new LockoutCheck(archive, publication, options);
  await check.summaries();
  for (const [ref, release] of publication.releases) await check.release(ref, release);
  for (const alias of publication.changes.aliases.keys()) await check.alias(alias);
}

class LockoutCheck {
  readonly #archive: Archive;
  readonly #publication: Publication;
  readonly #options: LockoutOptions;

  constructor(archive: Archive, publication: Publication, options: LockoutOptions) {
    [this.#archive, this.#publication, this.#options] = [archive, publication, options];
  }

  async summaries(): Promise<void> {
    const archive = this.#archive;
    for (const file of [SUMMARY_FILE, INDEX_FILE]) {
      const data = (await archive.read(`${file.path}.sig`)) && (await archive.read(file.path));
      if (!data) continue;
      await this.#checkKeys(`the ${file.path} of ${archive.location}`, data, await readSignatures(archive, file, data));
    }
  }

  async release(ref: string, release: Release): Promise<void> {
    const { objects } = this.#archive;
    const previous = this.#publication.changes.before.get(ref);
    if (previous === release.id) return;
    const last = await objects.commitIfAny(previous);
    if (last) await this.#checkCommitKeys(ref, last, () => this.#successor(ref, release));
    this.#checkCollection(ref, release.commit, last);
    this.#checkDate(ref, release.commit);
    if (last) await this.#checkOrder(ref, release, last);
  }

  /** An alias moves with its ref, and clients check the binding against the name that they asked for. */
  async alias(alias: string): Promise<void> {
    const { objects } = this.#archive;
    const { releases, newAliases, changes } = this.#publication;
    const [previous, id] = [changes.before.get(alias), changes.after.get(alias) as Checksum];
    const chain = aliasChain(changes.aliases, alias);
    const isPointed = [alias, ...chain].some((link) => newAliases.has(link));
    const ref = chain.find((link) => releases.has(link));
    if (previous === id || releases.has(alias) || !(isPointed || ref)) return;

    const [last, release] = [await objects.commitIfAny(previous), releases.get(ref ?? '')];
    const isBound = (commit: Commit): boolean => refBindings(commit)?.includes(alias) ?? true;
    if (!isBound(release?.commit ?? (await objects.commit(id)).commit) && (last ? isBound(last.commit) : isPointed)) {
      const problem = `the new commit of ${quote(ref ?? (chain[0] as string))} is not bound to its alias ${quote(alias)}, so clients of the alias would be locked out`;
      this.#refuseOrWarn('BINDING', problem, `Commit it with --bind-ref ${alias}`);
    }
    if (last && isPointed)
      await this.#checkCommitKeys(alias, last, async () => ({
        ...(await this.#asPublished(id)),
        isVouchedFor: () => false,
        isPromoted: true,
      }));
  }

  /** A clock may be wrong by years, and so only gets a warning. A century is a time in the wrong unit. */
  #checkDate(ref: string, { timestamp }: Commit): void {
    const [soon, never] = [1, 36_500].map((days) => futureProblem(`the new commit of ${quote(ref)}`, timestamp, days));
    if (never) this.#refuseOrWarn('DOWNGRADE', never, 'Commit it again with a --timestamp in seconds');
    else if (soon) warn(this.#options, soon);
  }

  #refuseOrWarn(code: ErrorCode, problem: string, remedy: string): void {
    if (!this.#options.allowLockout) throw new CfstoreError(code, problem, `${remedy}, or else pass --allow-lockout.`);
    warn(this.#options, problem);
  }

  async #asPublished(id: Checksum): Promise<Pick<Successor, 'bytes' | 'signatures'>> {
    const { objects } = this.#archive;
    return { bytes: (await objects.commitIfAny(id))?.bytes ?? null, signatures: await objects.detachedMetadata(id) };
  }

  async #successor(ref: string, { id, commit, commitMeta, origin, stored }: Release): Promise<Successor> {
    const { releases, changes } = this.#publication;
    const published = await this.#asPublished(id);
    const isOtherRef = (name: string): boolean =>
      name !== ref &&
      (changes.before.has(name) || releases.has(name)) &&
      !aliasChain(changes.aliases, name).includes(ref);
    const isElsewhere = (): boolean =>
      published.bytes !== null &&
      ((refBindings(commit) ?? []).some(isOtherRef) ||
        [...changes.before].some(([name, head]) => head === id && isOtherRef(name)));
    const isPromoted = stored === null || (origin !== ref && (isOtherRef(origin ?? ref) || isElsewhere()));

    const pulled = gv.decode(gv.dictionary, commitMeta ?? EMPTY);
    const isReturning = (await notedVersions(this.#archive, ref)).includes(id);
    const vouching = isPromoted ? [] : [pulled, ...(isReturning ? [published.signatures] : [])];
    const isVouchedFor = (engine: Engine): boolean => vouching.some((one) => signaturesIn(one, engine).length > 0);
    return { ...published, isVouchedFor, isPromoted };
  }

  async #checkCommitKeys(ref: string, last: CommitObject, successor: () => Promise<Successor>): Promise<void> {
    const earlier = await this.#archive.objects.detachedMetadata(last.id);
    if (earlier.length > 0)
      await this.#checkKeys(`the last commit of ${quote(ref)}`, last.bytes, earlier, await successor());
  }

  /**
   * Clients may know any one key of each kind, so a key can retire once another has signed beside it. Not in a promotion:
   * the key that goes on signing may be that of the ref that it comes from.
   */
  async #checkKeys(what: string, data: Buffer, earlier: gv.Dictionary, next?: Successor): Promise<void> {
    const { signers, knownKeys } = this.#publication;
    for (const engine of this.#options.sign === false ? [] : ENGINES) {
      const all = await signers.identify(engine, data, earlier, knownKeys);
      const needed = next?.isVouchedFor(engine) ? all.filter((id) => knownKeys.includes(id)) : all;
      if (needed.length === 0) continue;
      const carried = next?.bytes ? await signers.identify(engine, next.bytes, next.signatures, knownKeys) : [];
      const signing = [...(await signers.only(engine).ids()), ...carried];
      const leaving = needed.filter((id) => !signing.includes(id)).length;
      if (leaving === 0) continue;
      if (leaving < needed.length && !next?.isPromoted) {
        warn(this.#options, `${plural(leaving, `${engine} key`)} that signed ${what} will not sign the next`);
      } else if (signers.isEmpty) {
        const problem = `${what} is signed, and there is no key to sign the next`;
        this.#refuseOrWarn('USAGE', problem, 'Pass --gpg-sign or --ed25519-sign, or --no-sign');
      } else {
        const { name, flag } = KEYS[engine];
        const problem = `${what} is signed by ${name} that would not sign the next, so clients that trust only that key would be locked out`;
        this.#refuseOrWarn('USAGE', problem, flag ? `Add that key with ${flag}` : 'Sign with ostree afterwards');
      }
    }
  }

  #checkCollection(ref: string, commit: Commit, last: CommitObject | null): void {
    const { collection } = this.#archive;
    const collectionOf = (one: Commit): string | undefined => metadataText(one, 'ostree.collection-binding');
    if (!collection || (refBindings(commit) !== undefined && collectionOf(commit) === collection)) return;
    const unbound = `the new commit of ${quote(ref)} is not bound to the collection ${quote(collection)}, so clients that check for it`;
    if (last && collectionOf(last.commit) === collection)
      this.#refuseOrWarn('BINDING', `${unbound} would be locked out`, `Commit it with --collection-id ${collection}`);
    else warn(this.#options, `${unbound} will refuse it`);
  }

  /** Jobs that share a bucket do not finish in the order that they began, and the slower must not undo the faster. */
  async #checkOrder(ref: string, { commit }: Release, last: CommitObject): Promise<void> {
    const archive = this.#archive;
    const remedy = 'Add --continue-history to put it on top';
    if (commit.timestamp < last.commit.timestamp) {
      const problem = `${ref} goes back in time, so clients will need --allow-downgrade`;
      if (archive.directory) warn(this.#options, problem);
      else this.#refuseOrWarn('DOWNGRADE', problem, remedy);
      return;
    }
    const { parent } = commit;
    if (archive.directory || !parent || parent === last.id || !(await notedVersions(archive, ref)).includes(parent))
      return;
    if ((await versionsOf(archive, null, parent, MAX_ANCESTORS)).includes(last.id)) return;
    const problem = `${quote(ref)} has moved on to ${abbreviate(last.id)} since the new commit's parent, and would lose that release`;
    this.#refuseOrWarn('DOWNGRADE', problem, remedy);
  }
}
