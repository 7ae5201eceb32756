/*
 * The writable part of a booted system, where setup-root and composefs-setup-root look for it. SYSROOT holds the repository too.
 *
 *   SYSROOT/state/deploy/IMAGE/etc            the overlay on the image's /etc: see etc.ts
 *   SYSROOT/state/deploy/IMAGE/etc.previous   what that was before changes were last carried over to it
 *   SYSROOT/state/deploy/IMAGE/var            a link to the next
 *   SYSROOT/state/os/default/var              the /var of all versions, where bootc has it
 *   SYSROOT/state/cfstore/                    what `deploy` remembers: see record.ts and trials.ts
 */
import { chmodSync, existsSync, lstatSync, readdirSync, realpathSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { CfstoreError, ifPresent, withContext } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { checkoutTree } from '../image/checkout.js';
import { makeDirectories, syncFilesystem } from '../native/files.js';
import type { OperationOptions } from '../operation.js';
import { commitEntry } from '../store/commits.js';
import { bootRef } from '../store/in-use/boot.js';
import { LINK_KINDS, removeLinks } from '../store/links.js';
import { withLock, withStateLock } from '../store/lock.js';
import type { Repository } from '../store/repository.js';
import { accessPath, SYSROOT_REPOSITORY } from '../store/writable.js';
import { transact } from '../store/write/transaction.js';
import { hasPath } from './requirements.js';

export class BootState {
  readonly repository: Repository;
  /** The top of the root disk, with no symlink in it. */
  readonly sysroot: string;

  /** Null for a repository that no machine could boot from. */
  static of(repository: Repository): BootState | null {
    return basename(realpathSync(repository.path)) === SYSROOT_REPOSITORY ? new BootState(repository) : null;
  }

  constructor(repository: Repository) {
    // The name that the disk has counts, whatever link leads to it.
    const path = realpathSync(repository.path);
    if (basename(path) !== SYSROOT_REPOSITORY) {
      const remedy =
        'Use a repository in a folder named composefs at the top of the root disk, such as /sysroot/composefs.';
      throw new CfstoreError('UNSUPPORTED', `the initramfs would not find the repository at ${path}`, remedy);
    }
    this.repository = repository;
    this.sysroot = dirname(path);
  }

  /** A path on the disk that can be written even if /sysroot is read-only. It lasts as long as the repository's lock. */
  access(...parts: string[]): string {
    const repository = accessPath(this.repository.path);
    return join(repository === this.repository.path ? this.sysroot : dirname(repository), ...parts);
  }

  /** From the top of the disk. */
  static directoryOf(image: VerityDigest, ...parts: string[]): string {
    return join('state/deploy', image, ...parts);
  }

  pathOf(image: VerityDigest, ...parts: string[]): string {
    return this.access(BootState.directoryOf(image, ...parts));
  }

  /** Where the image's /var really is, from the top of the disk. A system that was set up by hand may have it anywhere. */
  varOf(image: VerityDigest): string | undefined {
    return ifPresent(() =>
      relative(this.sysroot, realpathSync(join(this.sysroot, BootState.directoryOf(image, 'var')))),
    );
  }

  /** Gives the image the /var that the others have. The first one starts as a copy of the commit's. */
  async linkVar(
    image: VerityDigest,
    tree: CommitTree,
    options: OperationOptions,
    shared = 'state/os/default/var',
  ): Promise<void> {
    const link = this.pathOf(image, 'var');
    if (existsSync(link)) return;
    makeDirectories(dirname(link), 0o755);
    if (!existsSync(this.access(shared))) {
      const fresh = this.access(`${shared}.new`);
      rmSync(fresh, { recursive: true, force: true });
      makeDirectories(fresh, 0o755);
      if (hasPath(tree, '/var/'))
        await checkoutTree(this.repository, tree, fresh, { ...options, subpath: '/var' }, '/var');
      else chmodSync(fresh, 0o755);
      await syncFilesystem(fresh);
      renameSync(fresh, this.access(shared));
    }
    rmSync(link, { force: true });
    const real = (path: string): string => realpathSync(join(this.sysroot, path));
    symlinkSync(relative(real(BootState.directoryOf(image)), real(shared)), link);
  }

  /** Keeps the commit and its image through gc, once their state is on the disk. */
  async hold(image: VerityDigest, commit: Checksum): Promise<void> {
    await syncFilesystem(this.pathOf(image));
    await transact(this.repository, (transaction) => {
      transaction.setEntry('images', image, image);
      transaction.setRef(bootRef(image), commitEntry(commit));
      transaction.setRef(bootRef(image), image, 'images');
    });
  }

  /** A `var` that is a directory of its own stays, since it may be the one that all share. */
  release(image: VerityDigest): void {
    const keepsVar = ifPresent(() => lstatSync(this.pathOf(image, 'var')))?.isDirectory();
    const names = keepsVar ? readdirSync(this.pathOf(image)).filter((name) => name !== 'var') : [''];
    for (const name of names) rmSync(this.pathOf(image, name), { recursive: true, force: true });
    removeLinks(
      this.repository,
      LINK_KINDS.map((kind) => `${kind}/refs/${bootRef(image)}`),
    );
  }
}

/** Runs `work` while nothing else changes what boots. `context` starts the message of a failure. */
export function changingBoot<T>(
  repository: Repository,
  context: string,
  options: OperationOptions,
  work: (state: BootState) => T | Promise<T>,
): Promise<T> {
  const run = (): Promise<T> => withStateLock(repository, options, () => work(new BootState(repository)));
  return withLock(repository, 'shared', options, run).catch((error) => Promise.reject(withContext(error, context)));
}
