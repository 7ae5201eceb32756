/*
 * The images that a commit's stream names.
 *
 *   composefs.image   made by whichever program stored the commit first; cfsctl mounts this one
 *   cfstore.image     made by cfstore
 *
 * Mostly they are one. cfsctl 0.9.4 ends each xattr name in a NUL, so the kernel finds none of them. Such an image is
 * never served for a commit, but it stays as long as the commit does, since a boot entry may name it.
 */
import { ifPossible } from '../errors.js';
import { hasUnusableXattrs } from '../formats/erofs/reader.js';
import type { VerityDigest } from '../formats/ids.js';
import type { Encoding } from '../formats/output.js';
import type { PackedSplitstream } from '../formats/repository/splitstream.js';
import { objectFault, withObject } from './objects.js';
import type { Repository } from './repository.js';
import type { Transaction } from './write/transaction.js';

const SHARED_IMAGE_REF = 'composefs.image';
const OWN_IMAGE_REF = 'cfstore.image';

type NamedRefs = PackedSplitstream['namedRefs'];

export function imagesIn(namedRefs: NamedRefs): VerityDigest[] {
  return [...new Set([OWN_IMAGE_REF, SHARED_IMAGE_REF].flatMap((name) => namedRefs.get(name) ?? []))];
}

/** The image to serve for the commit. Undefined if one has to be built. */
export function servedImage(repository: Repository, namedRefs: NamedRefs): VerityDigest | undefined {
  const shared = namedRefs.get(SHARED_IMAGE_REF);
  return namedRefs.get(OWN_IMAGE_REF) ?? (shared && !losesXattrs(repository, shared) ? shared : undefined);
}

/** False for a damaged image too. That is found by whoever reads it. */
export function losesXattrs(repository: Repository, image: VerityDigest): boolean {
  return ifPossible(() => withObject(repository, image, hasUnusableXattrs)) ?? false;
}

/** These named refs, and an image that cfstore has just built. */
export function withOwnImage(repository: Repository, namedRefs: NamedRefs, image: VerityDigest): NamedRefs {
  const shared = namedRefs.get(SHARED_IMAGE_REF);
  const theirs = shared && shared !== image && !objectFault(repository, shared) ? shared : image;
  return new Map(namedRefs).set(SHARED_IMAGE_REF, theirs).set(OWN_IMAGE_REF, image);
}

export async function addImage(transaction: Transaction, image: Buffer | Encoding): Promise<VerityDigest> {
  const digest = await transaction.addObject(image);
  transaction.setEntry('images', digest, digest);
  return digest;
}
