/* Makes image nodes of a commit's files and directories, reading their headers in place. */

import { ValueSet } from '../formats/byte-sets.js';
import { isPlainText, NONE } from '../formats/columns.js';
import type { Template } from '../formats/erofs/node-table.js';
import { NodeTable } from '../formats/erofs/node-table.js';
import type { Attributes } from '../formats/inode.js';
import { fileType, MAX_TARGET, S_IFLNK } from '../formats/inode.js';
import { HeaderCursor } from '../formats/ostree/file.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';

const AT_THE_EPOCH = { rdev: 0, seconds: 0n, nanoseconds: 0 };

export function templateOf({ uid, gid, mode, xattrs }: Attributes): Template {
  return { uid, gid, mode, xattrs, ...AT_THE_EPOCH };
}

export class CommitNodes {
  readonly nodes: NodeTable;
  /** Where the inline content of the file that was last added starts, in its slab. */
  contentStart = 0;
  readonly #tree: CommitTree;
  readonly #header = new HeaderCursor();
  /** The owner, mode and xattrs of files as headers have them, and the template of each. */
  readonly #encodedAttributes = new ValueSet();
  readonly #fileTemplates: number[] = [];
  readonly #directoryTemplates = new Map<number, number>();

  constructor(tree: CommitTree) {
    const { files, dirtrees } = tree.contents();
    // Room for the root's stubs, and for some files with several names.
    this.nodes = new NodeTable(Math.ceil(1.25 * (files.length + dirtrees.length)) + 512);
    this.#tree = tree;
  }

  addDirectory(dirmeta: number): number {
    const template =
      this.#directoryTemplates.get(dirmeta) ?? this.nodes.addTemplate(templateOf(this.#tree.attributes(dirmeta)));
    this.#directoryTemplates.set(dirmeta, template);
    return this.nodes.addNode(template, 0, 1);
  }

  /** A symlink is complete. A regular file still needs its content or its pointers, which the layout decides. */
  addFile(row: number, nlink: number): number {
    const { nodes } = this;
    const { table } = this.#tree;
    const header = this.#header;
    const bytes = table.slabOf(this.#tree.require(row));
    const end = table.startOf(row) + table.lengthOf(row);
    header.open(bytes, table.startOf(row), end);
    this.contentStart = header.end;
    const key = this.#encodedAttributes.addJoined(
      bytes,
      header.numbers,
      header.target,
      header.xattrs,
      header.xattrsEnd,
    );
    if (key === this.#fileTemplates.length)
      this.#fileTemplates.push(nodes.addTemplate(templateOf(this.#tree.file(row))));
    const template = this.#fileTemplates[key] as number;

    const isSymlink = fileType(nodes.templates[template] as Template) === S_IFLNK;
    const size = isSymlink ? 0 : table.fileSizeOf(row);
    const targetEnd = header.xattrs - 1;
    const isUsual =
      bytes.getUint8(targetEnd) === 0 &&
      (isSymlink ? isPlainTarget(bytes, header.target, targetEnd) : targetEnd === header.target) &&
      size <= Number.MAX_SAFE_INTEGER &&
      end - header.end === (table.digestOf(row) === NONE ? size : 0);
    // Parsing it whole refuses it, or else shows that it is unusual but valid.
    if (!isUsual) this.#tree.file(row);

    const node = nodes.addNode(template, size, nlink);
    if (isSymlink) nodes.setPayload(node, nodes.values.append(bytes, header.target, targetEnd));
    return node;
  }

  /** The entry of a dirtree, as an entry of the image. */
  addEntry(dirtree: number, entry: number, node: number, hardlink: boolean): number {
    const { table } = this.#tree;
    const start = table.startOf(dirtree) + table.entries.nameStartOf(entry);
    return this.nodes.addEntry(table.slabOf(dirtree), start, start + table.entries.nameLengthOf(entry), node, hardlink);
  }
}

function isPlainTarget(bytes: DataView, start: number, end: number): boolean {
  return end > start && end - start <= MAX_TARGET && isPlainText(bytes, start, end, 0);
}
