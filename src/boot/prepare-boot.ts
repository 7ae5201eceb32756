/* Makes a commit bootable by composefs-setup-root, and releases it again. Boot loader entries are the user's. */
import { join } from 'node:path';
import { CfstoreError } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { type Conflict, warnOfConflicts } from '../image/changes/carry.js';
import { ensureImage } from '../mount/prepare.js';
import type { OperationOptions } from '../operation.js';
import { imagesIn } from '../store/commit-images.js';
import { readCommitStream } from '../store/commits.js';
import { bootedImage, bootRef, kernelArgument, listPreparedImages } from '../store/in-use/boot.js';
import { readRefCommit } from '../store/refs/ref-names.js';
import { resolveImageOrRevision, resolveRevision } from '../store/refs/revisions.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { etcOf, prepareEtc } from './etc.js';
import { readRecord } from './record.js';
import { checkPreparable, openWholeCommit } from './requirements.js';
import { BootState, changingBoot } from './state.js';

export interface PreparedBoot {
  commit: Checksum;
  image: VerityDigest;
  /** For the kernel's command line. */
  argument: string;
  /** The directory with its `etc` and `var`. */
  state: string;
  /** The booted image, if its changes to /etc were carried over. */
  etcFrom: VerityDigest | null;
  /** The paths in /etc that both this machine and the image have changed. */
  conflicts: Conflict[];
  /** What the image should have and does not, though it may boot without. */
  lacks: string[];
}

/** The commit then outlives gc until `releaseBoot`. Running it again carries over the changes to /etc made since. */
export function prepareBoot(
  repository: Repository,
  revision: string,
  options: OperationOptions = {},
): Promise<PreparedBoot> {
  return changingBoot(repository, `cannot prepare ${quote(revision)} for booting`, options, async (state) => {
    const [commit, booted] = [resolveRevision(repository, revision), bootedImage(repository)];
    const { stream, tree } = await openWholeCommit(repository, commit);
    const lacks = checkPreparable(tree, options);
    const image = await ensureImage(repository, commit, stream);
    await state.linkVar(image, tree, options, booted ? state.varOf(booted) : undefined);
    const conflicts = await prepareEtc(state, image, booted && etcOf(booted));
    await state.hold(image, commit);
    warnOfConflicts(conflicts ?? [], options);
    return {
      commit,
      image,
      argument: kernelArgument(repository, image),
      state: join(state.sysroot, BootState.directoryOf(image)),
      etcFrom: conflicts && booted,
      conflicts: conflicts ?? [],
      lacks,
    };
  });
}

/** Lets gc have a prepared commit again, and deletes its changes to /etc. Remove its boot entry first. Returns its image. */
export function releaseBoot(
  repository: Repository,
  revision: string,
  options: OperationOptions = {},
): Promise<VerityDigest> {
  return changingBoot(repository, `cannot release ${quote(revision)}`, options, (state) => {
    const booted = bootedImage(repository);
    const isWanted = imageMatcher(repository, revision);
    if (booted && isWanted(booted))
      throw new CfstoreError('UNSUPPORTED', 'it is the booted one', 'Boot another first.');
    const image = listPreparedImages(repository).find(isWanted);
    if (!image)
      throw new CfstoreError('NOT_FOUND', 'it is not prepared for booting', 'Run "cfstore status" to see what is.');
    if (readRecord(state)?.images.includes(image))
      throw new CfstoreError(
        'UNSUPPORTED',
        'it is deployed',
        '"cfstore deploy" releases it once it is no longer needed.',
      );
    state.release(image);
    return image;
  });
}

/** Tells whether a prepared image is the one that a revision names, or one of that commit's. */
export function imageMatcher(repository: Repository, revision: string): (image: VerityDigest) => boolean {
  const wanted = resolveImageOrRevision(repository, revision);
  return (image) =>
    wanted.image !== null
      ? image === wanted.image
      : imagesIn(readCommitStream(repository, wanted.commit).namedRefs).includes(image) ||
        readRefCommit(repository, bootRef(image)) === wanted.commit;
}
