/* Commits and their files, from wherever a publisher has them. Everything read is checked against its checksum. */
import { damaged, withContext } from '../errors.js';
import { NONE } from '../formats/columns.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import type { FileHeader } from '../formats/ostree/file.js';
import { type MetadataType, ostreeObjectPath } from '../formats/ostree/names.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { ABSENT } from '../formats/repository/object-table.js';
import type { StoredFile } from '../formats/repository/stored-object.js';
import { fileChecksum } from '../formats/repository/stored-object.js';
import { readUpTo } from '../native/files.js';
import { missingObject, objectPath, objectSize, readFailure } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';

export interface FileReader {
  header(id: Checksum): Promise<FileHeader>;
  content(id: Checksum): Promise<Buffer>;
  /** What fetching it singly would download, where that is known. */
  servedSize(id: Checksum): Promise<number>;
  /** Says what is about to be read, so that a distant reader can ask for several at once. */
  prefetch?(ids: readonly Checksum[], what: 'header' | 'content'): Promise<void>;
}

export interface Placed {
  id: Checksum;
  type: Exclude<MetadataType, 'commit'> | 'file';
  /** The first that it has. */
  path: string;
}

export function servedPath({ id, type }: Pick<Placed, 'id' | 'type'>): string {
  return ostreeObjectPath(id, type === 'file' ? 'filez' : type);
}

/** Those objects of a commit that `isWanted`, each once and in path order. The commit object itself is left out. */
export function objectsInPathOrder(
  tree: CommitTree,
  isWanted: (id: Checksum, type: Placed['type']) => boolean = () => true,
): Placed[] {
  tree.checkSize(tree.rootTree);
  const { table, rootTree, rootMeta } = tree;
  const { entries } = table;
  const placed: Placed[] = [];
  const seen = new Uint8Array(table.size);
  const place = (row: number, type: Placed['type'], pathOf: () => string): boolean => {
    if (seen[row]) return false;
    seen[row] = 1;
    const id = table.idOf(row);
    if (isWanted(id, type)) placed.push({ id, type, path: pathOf() });
    return true;
  };
  const visit = (dirtree: number, dirmeta: number, path: string): void => {
    place(dirmeta, 'dirmeta', () => path);
    if (!place(dirtree, 'dirtree', () => path)) return;
    for (let entry = tree.open(dirtree); entry < entries.endOf(dirtree); entry++) {
      const pathOf = (): string => `${path}/${entries.nameOf(dirtree, entry)}`;
      if (entries.dirmetaOf(entry) === NONE) place(entries.objectOf(entry), 'file', pathOf);
      else visit(entries.objectOf(entry), entries.dirmetaOf(entry), pathOf());
    }
  };
  visit(rootTree, rootMeta, '');
  return placed;
}

/** The bytes of a commit, or of one of its directory objects. */
export function metadataBytes(tree: CommitTree, id: Checksum): Buffer {
  const bytes = id === tree.id ? tree.bytes : tree.table.dataOf(tree.require(tree.table.rowOf(id)));
  if (checksumOf(bytes) !== id) throw damaged(`the stored object ${abbreviate(id)} does not match its checksum`);
  return bytes;
}

export function rottenFile(id: Checksum): Error {
  return damaged(`the stored file ${abbreviate(id)} does not match its checksum`);
}

/** The files of these stored commits. */
export function storeReader(repository: Repository, trees: CommitTree[]): FileReader {
  const find = (id: Checksum): StoredFile => {
    const tree = trees.find(({ table }) => table.kindOf(table.ids.findHex(id)) !== ABSENT) ?? (trees[0] as CommitTree);
    return tree.file(tree.table.rowOf(id));
  };
  return {
    header: async (id: Checksum): Promise<FileHeader> => find(id),
    servedSize: async (id: Checksum): Promise<number> => find(id).size,
    async content(id: Checksum): Promise<Buffer> {
      const file = find(id);
      try {
        const content = file.digest
          ? readUpTo(objectPath(repository, file.digest), file.size)
          : (file.inline as Buffer);
        if (!content && file.digest && objectSize(repository, file.digest) === null) throw missingObject(file.digest);
        if (!content || fileChecksum(file, content) !== id) throw rottenFile(id);
        return content;
      } catch (error) {
        const known = file.digest ? readFailure(error, file.digest) : error;
        throw withContext(known, `cannot read file ${abbreviate(id)}`);
      }
    },
  };
}
