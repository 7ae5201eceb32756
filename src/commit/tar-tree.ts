/* Places a tarball's entries in a tree, as `ostree commit --tree=tar= --tar-autocreate-parents` does. */
import { CfstoreError, malformed } from '../errors.js';
import { type ByteString, decodeUtf8 } from '../formats/bytes.js';
import { IntList, NONE } from '../formats/columns.js';
import { type Attributes, checkName, fileType, PERMISSION_BITS, S_IFDIR, S_IFREG } from '../formats/inode.js';
import type { FileHeader } from '../formats/ostree/file.js';
import { checkTreeSize } from '../formats/repository/commit-tree.js';
import { warn } from '../operation.js';
import { quote } from '../text.js';
import { attributesOf, checkUtf8Name, type EntryOptions, fileHeaderOf, SpecialFiles } from './entries.js';
import type { TarEntry } from './tar-entries.js';
import { ROOT, type TreeBuilder } from './tree-builder.js';

const IMPLIED_DIRECTORY = { mode: S_IFDIR | 0o755, xattrs: [] };

export class TarTree {
  readonly #builder: TreeBuilder;
  readonly #options: EntryOptions;
  readonly #special: SpecialFiles;
  /** The rows of each hardlink and of what it names. They are joined at the end, since either may be replaced. */
  readonly #links = new IntList();
  readonly #linkTargets = new IntList();
  /** The indexes of the hardlinks that bring content of their own, as pax allows. */
  readonly #linksWithContent = new IntList();
  readonly #skipped = new Set<number>();
  #entries = 0;
  #warned = false;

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

    if (this.#special.skips({ mode })) {
      this.#skipped.add(row);
      return null;
    }
    if (entry.hardlink !== null) {
      if (entry.size > 0) this.#linksWithContent.push(this.#links.length);
      this.#links.push(row);
      this.#linkTargets.push(this.#rowsTo(entry.hardlink).pop() as number);
      if (entry.size === 0) return null;
    }
    const attributes = attributesOf({ ...entry, mode }, this.#options);
    if (!isDirectory)
      return { header: fileHeaderOf(attributes, entry.size, entry.target), number: this.#builder.addFile(row) };
    this.#builder.setDirectory(row, withoutRepeatedXattrs(attributes));
    return null;
  }

  finish(): void {
    const builder = this.#builder;
    const linkAt = (index: number): [number, number] => [
      this.#links.items[index] as number,
      this.#linkTargets.items[index] as number,
    ];
    // Backwards, since the first content that is given for a name wins.
    for (const [link, target] of Array.from(this.#linksWithContent.toArray().reverse(), linkAt))
      builder.setFile(target, builder.fileAt(link));
    for (let index = 0; index < this.#links.length; index++) {
      const [link, target] = linkAt(index);
      if (builder.fileAt(target) !== NONE) builder.setFile(link, builder.fileAt(target));
      else if (!this.#skipped.has(target))
        throw malformed(
          `the hardlink ${quote(builder.pathOf(link))} names ${quote(builder.pathOf(target))}, which is no file of the tarball`,
        );
    }
    if (!builder.isDirectory(ROOT))
      builder.setDirectory(ROOT, attributesOf({ ...IMPLIED_DIRECTORY, uid: 0, gid: 0 }, this.#options));
    this.#special.report();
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
      if (!builder.setDirectory(row, { ...IMPLIED_DIRECTORY, uid, gid }) || this.#warned) continue;
      this.#warned = true;
      warn(
        this.#options,
        `${quote(decodeUtf8(path))} comes before an entry for its directory, so ${quote(builder.pathOf(row))} takes its owner and the mode 755, as with ostree`,
      );
    }
  }
}

/** bsdtar writes each xattr in two forms. libostree keeps both in a file, and refuses a directory that has both. */
function withoutRepeatedXattrs({ xattrs, ...rest }: Attributes): Attributes {
  return { ...rest, xattrs: xattrs.filter(({ name }, index) => name !== xattrs[index - 1]?.name) };
}
