/*
 * The writable part of a booted system, where composefs-setup-root looks for it. SYSROOT holds the repository too.
 *
 *   SYSROOT/state/deploy/IMAGE/etc            upper/ and work/ of an overlay on the image's /etc
 *   SYSROOT/state/deploy/IMAGE/etc.previous   what that was before changes were last carried over to it
 *   SYSROOT/state/deploy/IMAGE/var            a link to the next
 *   SYSROOT/state/os/default/var              the /var of all versions, where bootc has it
 */
import { chmodSync, existsSync, lstatSync, readdirSync, realpathSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { CfstoreError, ifPresent } from '../../errors.js';
import { ImageView } from '../../formats/erofs/image-view.js';
import type { VerityDigest } from '../../formats/ids.js';
import { makeDirectories, syncFilesystem } from '../../native/files.js';
import { exchange } from '../../native/mover.js';
import { withObject } from '../../store/objects.js';
import type { Repository } from '../../store/repository.js';
import { copyChanges } from './etc.js';

export class BootState {
  readonly #repository: Repository;
  readonly #root: string;

  constructor(repository: Repository) {
    // The name that the disk has counts, whatever link leads to it.
    const path = realpathSync(repository.path);
    if (basename(path) !== 'composefs') {
      const remedy =
        'Use a repository in a folder named composefs at the top of the root disk, such as /sysroot/composefs.';
      throw new CfstoreError('UNSUPPORTED', `composefs-setup-root would not find the repository at ${path}`, remedy);
    }
    this.#repository = repository;
    this.#root = join(dirname(path), 'state');
  }

  pathOf(image: VerityDigest, ...parts: string[]): string {
    return join(this.#root, 'deploy', image, ...parts);
  }

  /** Gives the image the /var that the others have. `fill` makes the first one, in a new directory. */
  async linkVar(
    image: VerityDigest,
    booted: VerityDigest | null,
    fill: (path: string) => Promise<unknown>,
  ): Promise<void> {
    const link = this.pathOf(image, 'var');
    if (existsSync(link)) return;
    makeDirectories(dirname(link), 0o755);
    // A system that was set up by hand may have it elsewhere.
    const shared =
      (booted && ifPresent(() => realpathSync(this.pathOf(booted, 'var')))) ?? join(this.#root, 'os/default/var');
    if (!existsSync(shared)) {
      makeDirectories(dirname(shared), 0o755);
      await this.#build(`${shared}.new`, fill);
      renameSync(`${shared}.new`, shared);
    }
    rmSync(link, { force: true });
    symlinkSync(relative(realpathSync(dirname(link)), realpathSync(shared)), link);
  }

  /** Gives the image the booted one's changes to /etc, or else none. Says whether any were carried over. */
  async prepareEtc(image: VerityDigest, booted: VerityDigest | null): Promise<boolean> {
    const etc = this.pathOf(image, 'etc');
    const changes = booted && booted !== image ? this.pathOf(booted, 'etc/upper') : null;
    const carries = booted !== null && changes !== null && existsSync(changes);
    if (!carries && existsSync(etc)) return false;
    const fresh = `${etc}.new`;
    await this.#build(fresh, async () => {
      const upper = join(fresh, 'upper');
      makeDirectories(join(fresh, 'work'), 0o700);
      if (carries) {
        withObject(this.#repository, booted, (bytes) =>
          copyChanges(changes, upper, this.#repository, new ImageView(bytes)),
        );
      } else {
        makeDirectories(upper);
        // /etc takes its mode from here, and the umask must not close it to other users.
        chmodSync(upper, 0o755);
      }
    });
    if (existsSync(etc)) {
      exchange(fresh, etc);
      rmSync(`${etc}.previous`, { recursive: true, force: true });
      renameSync(fresh, `${etc}.previous`);
    } else {
      renameSync(fresh, etc);
    }
    return carries;
  }

  /** A `var` that is a directory of its own stays, since it may be the one that all share. */
  remove(image: VerityDigest): void {
    const keepsVar = ifPresent(() => lstatSync(this.pathOf(image, 'var')))?.isDirectory();
    const names = keepsVar ? readdirSync(this.pathOf(image)).filter((name) => name !== 'var') : [''];
    for (const name of names) rmSync(this.pathOf(image, name), { recursive: true, force: true });
  }

  /** Makes a directory under a name that nothing uses yet, and brings it to the disk. */
  async #build(path: string, fill: (path: string) => Promise<unknown>): Promise<void> {
    rmSync(path, { recursive: true, force: true });
    await fill(path);
    await syncFilesystem(path);
  }
}
