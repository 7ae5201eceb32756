/* Refuses a publish after which clients that pull today could not. It runs before anything is written. */
import { CfstoreError } from '../errors.js';
import { EMPTY } from '../formats/bytes.js';
import * as gv from '../formats/gvariant/codecs.js';
import type { Checksum } from '../formats/ids.js';
import { metadataText, parseCommit, refBindings } from '../formats/ostree/commit.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import { ENGINES, type Engine, signaturesIn } from '../formats/ostree/signatures.js';
import { type OperationOptions, warn } from '../operation.js';
import { plural, quote } from '../text.js';
import type { Archive } from './archive.js';
import { aliasChain, type Refs } from './archive-refs.js';
import type { Release } from './selection.js';
import type { Signers } from './signing.js';
import { INDEX_FILE, readSignatures, SUMMARY_FILE } from './summary/signed-file.js';

export interface LockoutOptions extends OperationOptions {
  /** False lets what is unsigned replace what is signed. */
  sign?: boolean | undefined;
  /** Goes on, with a warning, where existing clients would refuse the result. */
  allowLockout?: boolean | undefined;
}

const KEYS: Record<Engine, { name: string; flag?: string }> = {
  gpg: { name: 'a GPG key', flag: '--gpg-sign' },
  ed25519: { name: 'an ed25519 key', flag: '--ed25519-sign' },
  spki: { name: 'an spki key' },
};

export async function checkNoLockout(
  archive: Archive,
  releases: ReadonlyMap<string, Release>,
  before: Refs,
  signers: Signers,
  options: LockoutOptions,
): Promise<void> {
  const object = (code: 'USAGE' | 'BINDING', problem: string, remedy: string): void => {
    if (!options.allowLockout) throw new CfstoreError(code, problem, `${remedy}, or else pass --allow-lockout.`);
    warn(options, problem);
  };

  /** Clients may know any one key of each kind. A key can retire once another has signed beside it. */
  const checkKeys = async (
    what: string,
    data: Buffer,
    earlier: gv.Dictionary,
    exempt: Engine[] = [],
  ): Promise<void> => {
    for (const engine of options.sign === false ? [] : ENGINES.filter((one) => !exempt.includes(one))) {
      const { ours, others } = await signers.countSigners(engine, data, earlier);
      if (others === 0) continue;
      if (ours > 0) {
        warn(options, `${plural(others, `${engine} key`)} that signed ${what} will not sign the next`);
      } else if (signers.isEmpty) {
        const problem = `${what} is signed, and there is no key to sign the next`;
        object('USAGE', problem, 'Pass --gpg-sign or --ed25519-sign, or --no-sign');
      } else {
        const { name, flag } = KEYS[engine];
        const problem = `${what} is signed by ${name} that would not sign the next, so clients that trust only that key would be locked out`;
        object('USAGE', problem, flag ? `Add that key with ${flag}` : 'Sign with ostree afterwards');
      }
    }
  };

  for (const file of [SUMMARY_FILE, INDEX_FILE]) {
    const data = archive.size(`${file.path}.sig`) === null ? undefined : archive.read(file.path);
    if (data) await checkKeys(`the ${file.path} of ${archive.path}`, data, readSignatures(archive, file, data));
  }

  for (const [ref, release] of releases) {
    const previous = before.get(ref);
    const isMoving = previous && previous !== release.id && archive.hasCommitObject(previous);
    const data = isMoving ? archive.metadata(previous, 'commit') : null;
    if (previous && data) {
      // A commit that brings its own signatures is a mirror's, and which keys make those is upstream's business.
      const own = [...detachedMetadata(archive, release.id), ...gv.decode(gv.dictionary, release.commitMeta ?? EMPTY)];
      const exempt = ENGINES.filter((engine) => own.some((entry) => signaturesIn([entry], engine).length > 0));
      await checkKeys(`the last commit of ${quote(ref)}`, data, detachedMetadata(archive, previous), exempt);
    }

    const expected = data && metadataText(parseCommit(data), 'ostree.collection-binding');
    const isBoundTo = (collection: string): boolean =>
      release.bindings !== undefined && release.collection === collection;
    const unbound = (collection: string): string =>
      `the new commit of ${quote(ref)} is not bound to the collection ${quote(collection)}, so clients that check for it`;
    if (expected && expected === archive.collection && !isBoundTo(expected))
      object('BINDING', `${unbound(expected)} would be locked out`, `Commit it with --collection-id ${expected}`);
    else if (archive.collection && previous !== release.id && !isBoundTo(archive.collection))
      warn(options, `${unbound(archive.collection)} will refuse it`);
  }

  // An alias moves with its ref, and clients check the binding against the name that they asked for.
  for (const [alias, previous] of before) {
    const ref = releases.has(alias) ? undefined : aliasChain(archive, alias).find((link) => releases.has(link));
    const bindings = ref === undefined ? undefined : releases.get(ref)?.bindings;
    if (ref === undefined || !bindings || bindings.includes(alias) || !isPullableAs(archive, previous, alias)) continue;
    const problem = `the new commit of ${quote(ref)} is not bound to its alias ${quote(alias)}, so clients of the alias would be locked out`;
    object('BINDING', problem, `Commit it with --bind-ref ${alias}`);
  }
}

function isPullableAs(archive: Archive, commit: Checksum, ref: string): boolean {
  if (!archive.hasCommitObject(commit)) return false;
  return refBindings(parseCommit(archive.metadata(commit, 'commit')))?.includes(ref) ?? true;
}

function detachedMetadata(archive: Archive, commit: Checksum): gv.Dictionary {
  return archive.readDictionary(ostreeObjectPath(commit, 'commitmeta'));
}
