/* Commits and their files, from wherever a publisher has them. Everything read is checked against its checksum. */
import { readFileSync } from 'node:fs';
import { damaged, withContext } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import type { FileHeader } from '../formats/ostree/file.js';
import type { MetadataType } from '../formats/ostree/names.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { fileChecksum } from '../formats/repository/stored-object.js';
import { objectPath } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { abbreviate } from '../text.js';

export interface FileReader {
  header(id: Checksum): FileHeader;
  content(id: Checksum): Buffer;
  /** What fetching it singly would download, where that is known. */
  servedSize(id: Checksum): number;
}

export interface Placed {
  id: Checksum;
  type: Exclude<MetadataType, 'commit'> | 'file';
  /** The first that it has. */
  path: string;
}

/** Each object of a commit once, in path order. The commit object itself is left out. */
export function objectsInPathOrder(tree: CommitTree): Placed[] {
  const placed = new Map<Checksum, Placed>();
  const visit = (dirtree: Checksum, dirmeta: Checksum, path: string): void => {
    if (!placed.has(dirmeta)) placed.set(dirmeta, { id: dirmeta, type: 'dirmeta', path });
    if (placed.has(dirtree)) return;
    placed.set(dirtree, { id: dirtree, type: 'dirtree', path });
    for (const entry of tree.entries(dirtree)) {
      if ('tree' in entry) visit(entry.tree, entry.meta, `${path}/${entry.name}`);
      else if (!placed.has(entry.file))
        placed.set(entry.file, { id: entry.file, type: 'file', path: `${path}/${entry.name}` });
    }
  };
  tree.dirtrees();
  visit(tree.commit.rootTree, tree.commit.rootMeta, '');
  return [...placed.values()];
}

export function rottenFile(id: Checksum): Error {
  return damaged(`the stored file ${abbreviate(id)} does not match its checksum`);
}

/** The files of these stored commits. */
export function storeReader(repository: Repository, trees: CommitTree[]): FileReader {
  const find = (id: Checksum): ReturnType<CommitTree['file']> =>
    (trees.find(({ objects }) => objects.has(id)) ?? (trees[0] as CommitTree)).file(id);
  return {
    header: find,
    servedSize: (id: Checksum): number => find(id).size,
    content(id: Checksum): Buffer {
      const file = find(id);
      try {
        const content = file.digest ? readFileSync(objectPath(repository, file.digest)) : (file.inline as Buffer);
        if (fileChecksum(file, content) !== id) throw rottenFile(id);
        return content;
      } catch (error) {
        throw withContext(error, `cannot read file ${abbreviate(id)}`);
      }
    },
  };
}
