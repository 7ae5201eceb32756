/* Places a tarball's entries in a tree, as `ostree commit --tree=tar= --tar-autocreate-parents` does where that loses no file. */
import { CfstoreError, malformed } from '../errors.js';
import { type ByteString, decodeUtf8 } from '../formats/bytes.js';
import { NONE } from '../formats/columns.js';
import { checkName, fileType, PERMISSION_BITS, S_IFDIR, S_IFREG } from '../formats/inode.js';
import type { FileHeader } from '../formats/ostree/file.js';
import { checkTreeSize } from '../formats/repository/commit-tree.js';
import { warn } from '../operation.js';
import { plural, quote } from '../text.js';
import { attributesOf, checkUtf8Name, type EntryOptions, fileHeaderOf, SpecialFiles } from './entries.js';
import { asOnDisk } from './tar-attributes.js';
import type { TarEntry } from './tar-entries.js';
import { ROOT, type TreeBuilder } from './tree-builder.js';

const IMPLIED_DIRECTORY = { mode: S_IFDIR | 0o755, xattrs: [] };
const MAX_HEADER_WARNINGS = 10;

export class TarTree {
  readonly #builder: TreeBuilder;
  readonly #options: EntryOptions;
  readonly #special: SpecialFiles;
  /** The row of each hardlink that came before its file, and the row that it names. */
  readonly #earlyLinks = new Map<number, number>();
  /** For each hardlink that brings content of its own, as pax allows: the number of that content, and the row that it names. */
  readonly #linkContents: [file: number, target: number][] = [];
  /** How many files gave way to a later entry of the same name, and the row of the first. */
  readonly #replaced = { count: 0, row: NONE };
  readonly #headerWarnings = new Set<string>();
  readonly #skipped = new Set<number>();
  #entries = 0;
  #hasWarnedOfParents = false;

  constructor(builder: TreeBuilder, options: EntryOptions) {
    this.#builder = builder;
    this.#options = options;
    this.#special = new SpecialFiles(options);
  }

  /** Returns the file that is to be stored for it, if any. */
  add(entry: TarEntry): { number: number; header: FileHeader } | null {
    // A name that is given again counts again, or a tarball could go on for ever.
    checkTreeSize(this.#entries++, 0);
    if (![entry.uid, entry.gid].every((id) => id >= 0 && id < 2 ** 32))
      throw malformed('its owner or group does not fit in 32 bits');
    if (!(entry.size >= 0 && Number.isSafeInteger(entry.size))) throw malformed('its size is out of range');
    const mode = entry.hardlink === null ? entry.mode : S_IFREG | (entry.mode & PERMISSION_BITS);
    const isDirectory = fileType({ mode }) === S_IFDIR;
    const rows = this.#rowsTo(entry.path);
    checkTreeSize(0, rows.length - (isDirectory ? 1 : 2));
    const row = rows.pop() as number;
    this.#makeParents(rows, entry);
    this.#warnOfHeader(entry);

    if (this.#special.skips({ mode })) {
      this.#skipped.add(row);
      return null;
    }
    const builder = this.#builder;
    const target = entry.hardlink === null ? null : (this.#rowsTo(entry.hardlink).pop() as number);
    if (isDirectory) {
      builder.setDirectory(row, asOnDisk(attributesOf(entry, this.#options)));
      return null;
    }
    // tar writes a file that is named twice as a hardlink to itself.
    const isRepeat = target !== null && builder.fileAt(target) === builder.fileAt(row) && !this.#earlyLinks.has(row);
    if ((this.#earlyLinks.delete(row) || builder.fileAt(row) !== NONE) && !isRepeat && this.#replaced.count++ === 0)
      this.#replaced.row = row;
    const linked = target === null || this.#earlyLinks.has(target) ? NONE : builder.fileAt(target);
    const file = target === null || entry.size > 0 ? this.#addFile(row, { ...entry, mode }) : null;
    if (target === null) return file;

    // As when tar unpacks it, a hardlink takes the file that its target is now, and keeps it if that name is given again.
    if (linked === NONE) this.#earlyLinks.set(row, target);
    else builder.setFile(row, linked);
    if (file) this.#linkContents.push([file.number, target]);
    return file;
  }

  /** Every file must have its content. */
  finish(): void {
    const builder = this.#builder;
    for (const [link, target] of this.#earlyLinks) {
      if (builder.fileAt(target) !== NONE) builder.setFile(link, builder.fileAt(target));
      else if (!this.#skipped.has(target))
        throw malformed(
          `the hardlink ${quote(builder.pathOf(link))} names ${quote(builder.pathOf(target))}, which is no file of the tarball`,
        );
    }
    // Backwards, since the first content that is given for a file wins.
    for (const [file, target] of this.#linkContents.toReversed())
      if (builder.fileAt(target) !== NONE) builder.copyContent(file, builder.fileAt(target));
    const { count, row } = this.#replaced;
    if (count > 0) {
      const others = count > 1 ? `; so with ${plural(count - 1, 'other entry', 'other entries')}` : '';
      warn(
        this.#options,
        `${quote(builder.pathOf(row))} is in the tarball again, so its earlier entry is left out${others}`,
      );
    }
    if (!builder.isDirectory(ROOT))
      builder.setDirectory(ROOT, attributesOf({ ...IMPLIED_DIRECTORY, uid: 0, gid: 0 }, this.#options));
    this.#special.report();
  }

  #addFile(row: number, entry: TarEntry): { number: number; header: FileHeader } {
    const header = fileHeaderOf(asOnDisk(attributesOf(entry, this.#options)), entry.size, entry.target);
    return { header, number: this.#builder.addFile(row) };
  }

  /** Each kind of warning is given once, for the first entry that has it. */
  #warnOfHeader({ path, warning }: TarEntry): void {
    const seen = this.#headerWarnings;
    if (warning === null || seen.has(warning) || seen.size >= MAX_HEADER_WARNINGS) return;
    seen.add(warning);
    warn(
      this.#options,
      `${quote(decodeUtf8(path))} is taken, though libarchive says of its header: ${decodeUtf8(warning).trim()}`,
    );
  }

  /** The row of the root, and of each name from there down. No symlink is followed. */
  #rowsTo(path: ByteString): number[] {
    checkUtf8Name(path);
    const rows = [ROOT];
    for (const name of path.split('/') as ByteString[]) {
      if (name === '' || name === '.') continue;
      if (name === '..') throw malformed(`the path ${quote(decodeUtf8(path))} has a "..", which could leave the tree`);
      checkName(name);
      checkTreeSize(0, rows.length - 1);
      rows.push(this.#builder.child(rows.at(-1) as number, name));
    }
    return rows;
  }

  #makeParents(parents: number[], { uid, gid, path }: TarEntry): void {
    const builder = this.#builder;
    if (parents.every((row) => row === ROOT || builder.isDirectory(row))) return;
    const file = parents.find((row) => builder.fileAt(row) !== NONE);
    if (file !== undefined)
      throw new CfstoreError('MALFORMED', `it lies under ${quote(builder.pathOf(file))}, which is not a directory`);
    // libostree gives these attributes to every directory on the way, and the commit's id depends on that.
    for (const row of parents) {
      if (!builder.setDirectory(row, { ...IMPLIED_DIRECTORY, uid, gid }) || this.#hasWarnedOfParents) continue;
      this.#hasWarnedOfParents = true;
      warn(
        this.#options,
        `${quote(decodeUtf8(path))} comes before an entry for its directory, so ${quote(builder.pathOf(row))} takes its owner and the mode 755, as with ostree`,
      );
    }
  }
}
