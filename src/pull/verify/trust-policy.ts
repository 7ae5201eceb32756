/* A ref that was got under signature checks keeps them, whatever source or medium next tries to move it. */
import { CfstoreError } from '../../errors.js';
import { listRemoteNames, readRemoteConfig } from '../../remote/config/files.js';
import { mainLocation, type Remote } from '../../remote/config/locate.js';
import { displayLocation } from '../../remote/transport/http/urls.js';
import { Verifier } from '../../remote/trust/verifier.js';
import { type Origin, readCommitRecord, readRefRecord } from '../../store/refs/records.js';
import { currentCommit } from '../../store/refs/ref-names.js';
import type { Repository } from '../../store/repository.js';
import { bareRef } from '../targets.js';

/** What a commit must pass on its way to a ref. */
export interface TrustPolicy {
  verifier: Verifier;
  collection: string | undefined;
  /** The named remote whose terms these are. */
  remote: string | null;
}

export function policyOf({ name, config }: Remote): TrustPolicy {
  return { verifier: Verifier.for(config, 'commit'), collection: config.get('collection-id'), remote: name };
}

export function originOf({ name, config }: Remote): Origin {
  return { remote: name, location: displayLocation(mainLocation(config)) };
}

/** The remote that a ref belongs to, by its record or by its `REMOTE:` prefix, and its name there. */
export function ownerOf(repository: Repository, name: string): { remote: Remote; ref: string } | null {
  const origin = currentCommit(repository, name) ? readRefRecord(repository, name).origin : null;
  const known = listRemoteNames(repository);
  const owner = [origin?.remote, name.split(':').at(-2)].find((candidate) => candidate && known.includes(candidate));
  if (!owner) return null;
  return {
    remote: { name: owner, config: readRemoteConfig(repository, owner) },
    ref: origin?.remote === owner ? origin.ref : bareRef(name),
  };
}

/** For a ref that no remote's keys cover, and that is about to move unchecked. */
export function refuseIfSigned(repository: Repository, name: string): void {
  const current = currentCommit(repository, name);
  if (!current || readCommitRecord(repository, current).signers.length === 0) return;
  throw new CfstoreError(
    'USAGE',
    `${name} has a signed commit, and there is no key to check the next with`,
    'Pass a key, or else --no-verify.',
  );
}
