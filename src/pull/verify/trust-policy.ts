/* A ref that was pulled under signature checks keeps them, whatever source or medium next tries to move it. */
import { CfstoreError } from '../../errors.js';
import type { OperationOptions } from '../../operation.js';
import { listRemoteNames, readRemoteConfig } from '../../remote/config/files.js';
import { mainLocation, type Remote } from '../../remote/config/locate.js';
import type { TrustOptions } from '../../remote/config/options.js';
import { displayLocation } from '../../remote/transport/http/urls.js';
import { Verifier } from '../../remote/trust/verifier.js';
import { type Origin, type RefRecord, readCommitRecord, readRefRecord } from '../../store/refs/records.js';
import { currentCommit } from '../../store/refs/ref-names.js';
import type { RefMove } from '../../store/refs/refs.js';
import type { Repository } from '../../store/repository.js';
import { bareRef } from '../targets.js';

/** What a commit must pass on its way to a ref. */
export interface TrustPolicy {
  verifier: Verifier;
  /** The user has turned the checks of signatures off, even those of the remote that owns the ref. */
  isWaived: boolean;
  collection: string | undefined;
  /** The named remote whose configuration this is. */
  remote: string | null;
  /** Where the ref is pulled from afterwards. The commit must be bound to the ref that this names. */
  origin: RefMove['origin'];
}

export function originOf({ name, config }: Remote): Origin {
  return { remote: name, location: displayLocation(mainLocation(config)) };
}

/** The policy that a remote's configuration asks for. */
export function policyOf(
  { name, config }: Remote,
  options: Pick<TrustOptions, 'verify'> & OperationOptions,
  origin?: TrustPolicy['origin'],
): TrustPolicy {
  const verifier = Verifier.for(config, 'commit', options);
  return {
    verifier,
    isWaived: options.verify === false,
    collection: config.get('collection-id'),
    remote: name,
    origin,
  };
}

/** Where a ref was last pulled from. Null if there is no such ref, whatever record is left of one. */
export function currentOrigin(repository: Repository, name: string): RefRecord['origin'] {
  return currentCommit(repository, name) ? readRefRecord(repository, name).origin : null;
}

interface Owner {
  remote: Remote;
  ref: string;
}

/** The remote that a ref belongs to, by its record or by its `REMOTE:` prefix, and its name there. */
export function ownerOf(repository: Repository, name: string): Owner | null {
  const origin = currentOrigin(repository, name);
  const known = listRemoteNames(repository);
  const owner = [origin?.remote, name.split(':').at(-2)].find((candidate) => candidate && known.includes(candidate));
  if (!owner) return null;
  return {
    remote: { name: owner, config: readRemoteConfig(repository, owner) },
    ref: origin?.remote === owner ? origin.ref : bareRef(name),
  };
}

function ownersPolicy({ remote, ref }: Owner, options: OperationOptions): TrustPolicy {
  return policyOf(remote, options, { ...originOf(remote), ref });
}

/**
 * The policy for moving the ref `name`, given that of the source. If the source checks nothing, the remote that owns
 * the ref decides, and a signed ref with no owner is refused. `verify: false` waives both.
 */
export function policyForRef(
  repository: Repository,
  name: string | null,
  offered: TrustPolicy,
  options: OperationOptions,
): TrustPolicy {
  if (!name || offered.verifier.isRequired || offered.isWaived) return offered;
  const owner = ownerOf(repository, name);
  if (owner?.remote.name === offered.remote) return offered;
  if (owner) return ownersPolicy(owner, options);

  const current = currentCommit(repository, name);
  if (!current || readCommitRecord(repository, current).signers.length === 0) return offered;
  throw new CfstoreError(
    'USAGE',
    `${name} has a signed commit, and there is no key to check the next with`,
    'Pass a key, or else --no-verify.',
  );
}

/**
 * The policy for a ref whose name the source chose. The user's keys are for that source, and give it no right to another
 * remote's ref: a server is refused it, and a disk's copy must pass that remote's checks.
 */
export function policyForListedRef(
  repository: Repository,
  name: string,
  offered: TrustPolicy,
  isLocal: boolean,
  options: OperationOptions,
): TrustPolicy {
  const owner = ownerOf(repository, name);
  if (!owner || owner.remote.name === offered.remote || (isLocal && offered.isWaived))
    return policyForRef(repository, name, offered, options);
  if (isLocal) return ownersPolicy(owner, options);
  const remedy = 'To replace it, pull it by name.';
  throw new CfstoreError('USAGE', `${name} belongs to the remote ${owner.remote.name}`, remedy);
}
