/*
 * The boot partition, which is often FAT, and so has no journal.
 *
 *   loader/entries/cfstore-ID-SERIAL.conf   an entry
 *   cfstore/ID/                             the files that the entries load
 *   extlinux/                               for U-Boot: see u-boot.ts
 *
 * A file that an entry loads is written in place and synced before any entry names it, and removed after the last one has gone.
 */
import { randomUUID } from 'node:crypto';
import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  fsyncSync,
  lstatSync,
  openSync,
  readdirSync,
  readSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { CfstoreError, ifPresent } from '../errors.js';
import { alignUp } from '../formats/bytes.js';
import { MiB } from '../formats/limits.js';
import {
  closing,
  diskSpace,
  makeDirectories,
  O_PATH,
  readUpTo,
  syncFilesystem,
  withDescriptor,
  writeAll,
} from '../native/files.js';
import { inspectMountPoint, readMountTable } from '../store/in-use/table.js';
import { accessPath } from '../store/writable.js';
import { sum } from '../text.js';
import type { Content } from './content.js';

export const ENTRIES = 'loader/entries';
/** Files that are held open at once. */
const REMOVAL_BATCH = 256;
const TEMPORARY_PREFIX = '.cfstore-';
/** Where a system mounts it, the likeliest first. */
const USUAL_PLACES = ['boot', 'efi', 'boot/efi'];

/**
 * The boot partition: the one that has our files, wherever it is mounted, or else one under these roots that a boot loader has
 * been installed to. Undefined if there is none.
 */
export function findPartition(roots: string[], id: string | undefined): string | undefined {
  const places = roots.flatMap((root) => USUAL_PLACES.map((place) => join(root, place)));
  const having = (...names: string[]): string | undefined =>
    places.find((place) => names.some((name) => existsSync(join(place, name))));
  // Only disks are asked, since a network filesystem may hang.
  const elsewhere = (): string | undefined =>
    readMountTable().find(
      ({ source, target }) => source.startsWith('/dev/') && existsSync(join(target, `cfstore/${id}`)),
    )?.target;
  return (id && (having(`cfstore/${id}`) ?? elsewhere())) || (having(ENTRIES, 'extlinux') ?? having('loader'));
}

export class BootPartition {
  /** With no symlink in it. */
  readonly path: string;

  constructor(directory: string) {
    if (!ifPresent(() => statSync(directory))?.isDirectory())
      throw new CfstoreError(
        'NOT_FOUND',
        `${directory} is not a directory`,
        'Mount the boot partition, and name it with --boot.',
      );
    this.path = realpathSync(directory);
  }

  #access(path: string): string {
    return `${accessPath(this.path)}/${path}`;
  }

  /**
   * A file's path as the boot loader sees it, from the top of the filesystem. That starts with /boot where there is no
   * partition of its own. Any other plain directory is taken for one that will become a partition.
   */
  loaderPath(path: string): string {
    const { holder } = inspectMountPoint(this.path);
    const isOnRootDisk = holder && join(holder.root, relative(holder.target, this.path)) === '/boot';
    return `${isOnRootDisk ? '/boot' : ''}/${path}`;
  }

  has(path: string): boolean {
    return existsSync(this.#access(path));
  }

  list(folder: string): string[] {
    return ifPresent(() => readdirSync(this.#access(folder)).sort()) ?? [];
  }

  /** For entries and settings. Undefined for anything but a small file. */
  read(path: string): Buffer | undefined {
    return ifPresent(() => statSync(this.#access(path)))?.isFile() ? readUpTo(this.#access(path), MiB) : undefined;
  }

  /** By its bytes, since a power cut may have left the right name and size on anything. */
  holds(path: string, content: Content): boolean {
    const compare = (fd: number): boolean => {
      if (fstatSync(fd).size !== content.size) return false;
      let room = Buffer.alloc(0);
      for (const chunk of content.chunks()) {
        if (room.length < chunk.length) room = Buffer.allocUnsafe(chunk.length);
        if (!chunk.equals(room.subarray(0, readSync(fd, room, 0, chunk.length, null)))) return false;
      }
      return true;
    };
    return ifPresent(() => withDescriptor(this.#access(path), 'r', compare)) ?? false;
  }

  /** The free space, and what these files would take with their directories. */
  measure(files: ReadonlyMap<string, Content>): { free: number; needed: number } {
    const { free, blockSize } = diskSpace(this.path);
    const directories = new Set([...files.keys()].map(dirname)).size;
    // A long name takes some 200 bytes of a FAT directory. The entry, extlinux.conf and their folders take a few blocks.
    const names = (directories + 12) * blockSize + 256 * files.size;
    return { free, needed: sum(files.values(), ({ size }) => alignUp(size, blockSize)) + names };
  }

  /** What removing a file or a directory would free. */
  spaceOf(path: string): number {
    const status = ifPresent(() => lstatSync(this.#access(path)));
    if (!status || status.isSymbolicLink()) return 0;
    if (status.isDirectory()) return sum(this.list(path), (name) => this.spaceOf(`${path}/${name}`));
    return status.nlink > 1 ? 0 : status.blocks * 512;
  }

  async makeFolder(path: string): Promise<void> {
    if (this.has(path)) return;
    makeDirectories(this.#access(path), 0o755);
    await this.sync();
  }

  /** Not safe to name until `sync`. */
  write(path: string, content: Content): void {
    makeDirectories(dirname(this.#access(path)), 0o755);
    closing(openSync(this.#access(path), 'w', 0o600), (fd) => {
      for (const chunk of content.chunks()) writeAll(fd, chunk);
    });
  }

  /** After any crash, `path` has all of its old content or all of the new. Does nothing if it has that content already. */
  async replace(path: string, content: Buffer): Promise<void> {
    if (this.read(path)?.equals(content)) return;
    const [target, temporary] = [
      this.#access(path),
      this.#access(`${dirname(path)}/${TEMPORARY_PREFIX}${randomUUID()}`),
    ];
    makeDirectories(dirname(target), 0o755);
    // While the old file is open, FAT does not free its clusters, which the name on the disk may still lead to.
    const old = ifPresent(() => openSync(target, 'r'));
    try {
      writeFileSync(temporary, content, { flag: 'wx', mode: 0o644 });
      await this.sync();
      renameSync(temporary, target);
      await this.sync();
    } finally {
      rmSync(temporary, { force: true });
      if (old !== undefined) closeSync(old);
    }
  }

  /** Has reached the disk when it returns. */
  async remove(paths: string[]): Promise<void> {
    const doomed = paths.flatMap((path) => this.#contentFirst(path));
    for (let at = 0; at < doomed.length; at += REMOVAL_BATCH) {
      const held: number[] = [];
      try {
        // As in `replace`, each stays open until its name has gone from the disk.
        for (const path of doomed.slice(at, at + REMOVAL_BATCH)) {
          held.push(openSync(this.#access(path), O_PATH | constants.O_NOFOLLOW));
          rmSync(this.#access(path), { recursive: true });
        }
        await this.sync();
      } finally {
        for (const fd of held) closeSync(fd);
      }
    }
  }

  /** All that is at or below a path. */
  #contentFirst(path: string): string[] {
    const status = ifPresent(() => lstatSync(this.#access(path)));
    const names = status?.isDirectory() ? this.list(path) : [];
    return status ? [...names.flatMap((name) => this.#contentFirst(`${path}/${name}`)), path] : [];
  }

  /** What an interrupted `replace` left. On FAT it may share its clusters with the renamed file, so it is left to fsck. */
  leftoversIn(folder: string): string[] {
    if (diskSpace(this.path).isFat) return [];
    return this.list(folder).flatMap((name) => (name.startsWith(TEMPORARY_PREFIX) ? `${folder}/${name}` : []));
  }

  /** On FAT, syncfs leaves the data in the disk's own cache, and only fsync flushes that. */
  async sync(): Promise<void> {
    await syncFilesystem(this.#access('.'));
    withDescriptor(this.#access('.'), 'r', fsyncSync);
  }
}
