/* Makes a commit bootable by composefs-setup-root, and releases it again. Boot loader entries are the user's. */
import { CfstoreError, damaged, withContext } from '../../errors.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { refusePart } from '../../formats/ostree/partial-commit.js';
import { syncFilesystem } from '../../native/files.js';
import type { OperationOptions } from '../../operation.js';
import { imagesIn } from '../../store/commit-images.js';
import { commitEntry, missingFiles, openCommit, readCommitStream } from '../../store/commits.js';
import { LINK_KINDS, removeLinks } from '../../store/links.js';
import { withLock, withStateLock } from '../../store/lock.js';
import { bootedImage, bootRef, kernelArgument, listPreparedImages } from '../../store/mounts/boot.js';
import { readRefCommit } from '../../store/refs/ref-names.js';
import { resolveImageOrRevision, resolveRevision } from '../../store/refs/revisions.js';
import type { Repository } from '../../store/repository.js';
import { transact } from '../../store/write/transaction.js';
import { plural, quote } from '../../text.js';
import { checkoutTree } from '../checkout.js';
import { ensureImage } from '../mount/prepare.js';
import { checkBootable } from './requirements.js';
import { BootState } from './state.js';

export interface PreparedBoot {
  commit: Checksum;
  image: VerityDigest;
  /** For the kernel's command line. */
  argument: string;
  /** The directory with its `etc` and `var`. */
  state: string;
  /** The booted image, if its changes to /etc were carried over. */
  etcFrom: VerityDigest | null;
  /** What the image should have and does not, though it may boot without. */
  lacks: string[];
}

/** The commit then outlives gc until `releaseBoot`. Running it again carries over the changes to /etc made since. */
export function prepareBoot(
  repository: Repository,
  revision: string,
  options: OperationOptions = {},
): Promise<PreparedBoot> {
  return changingBoot(repository, `cannot prepare ${quote(revision)} for booting`, options, async (state, booted) => {
    const commit = resolveRevision(repository, revision);
    const stream = readCommitStream(repository, commit);
    const tree = openCommit(commit, stream, repository.algorithm);
    refusePart(commit, tree.commit);
    const lacks = checkBootable(tree, options);
    const missing = await missingFiles(repository, tree);
    if (missing > 0) throw damaged(`it lacks the content of ${plural(missing, 'file')}`);

    const image = await ensureImage(repository, commit, stream);
    await state.linkVar(image, booted, (path) =>
      checkoutTree(repository, tree, path, { ...options, subpath: '/var' }, '/var'),
    );
    const etcFrom = (await state.prepareEtc(image, booted)) ? booted : null;
    await syncFilesystem(state.pathOf(image));
    await transact(repository, (transaction) => {
      transaction.setEntry('images', image, image);
      transaction.setRef(bootRef(image), commitEntry(commit));
      transaction.setRef(bootRef(image), image, 'images');
    });
    return { commit, image, argument: kernelArgument(repository, image), state: state.pathOf(image), etcFrom, lacks };
  });
}

/** Lets gc have a prepared commit again, and deletes its changes to /etc. Remove its boot entry first. Returns its image. */
export function releaseBoot(
  repository: Repository,
  revision: string,
  options: OperationOptions = {},
): Promise<VerityDigest> {
  return changingBoot(repository, `cannot release ${quote(revision)}`, options, async (state, booted) => {
    const wanted = resolveImageOrRevision(repository, revision);
    const isWanted = (image: VerityDigest): boolean =>
      wanted.image !== null
        ? image === wanted.image
        : imagesIn(readCommitStream(repository, wanted.commit).namedRefs).includes(image) ||
          readRefCommit(repository, bootRef(image)) === wanted.commit;
    if (booted && isWanted(booted))
      throw new CfstoreError('UNSUPPORTED', 'it is the booted one', 'Boot another first.');
    const image = listPreparedImages(repository).find(isWanted);
    if (!image)
      throw new CfstoreError('NOT_FOUND', 'it is not prepared for booting', 'Run "cfstore status" to see what is.');
    state.remove(image);
    removeLinks(
      repository,
      LINK_KINDS.map((kind) => `${kind}/refs/${bootRef(image)}`),
    );
    return image;
  });
}

function changingBoot<T>(
  repository: Repository,
  context: string,
  options: OperationOptions,
  work: (state: BootState, booted: VerityDigest | null) => Promise<T>,
): Promise<T> {
  const run = (): Promise<T> =>
    withStateLock(repository, options, () => work(new BootState(repository), bootedImage(repository)));
  return withLock(repository, 'shared', options, run).catch((error) => Promise.reject(withContext(error, context)));
}
