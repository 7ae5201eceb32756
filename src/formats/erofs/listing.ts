/* A directory's entries as an image lists them: in byte order, with `.` and `..`, divided into blocks. */
import { type ByteString, byName } from '../bytes.js';
import { checkNames, fileType, S_IFDIR } from '../inode.js';
import { BLOCK, DIRENT_SIZE } from './layout.js';
import { createNode, type ImageEntry } from './tree.js';

export interface Listing {
  entries: ImageEntry[];
  /** For each block, the index after its last entry. */
  blockEnds: number[];
  /** The bytes used of the last block. */
  lastSize: number;
  /** How many entries are directories, which is also the link count. */
  directories: number;
}

const ANY_DIRECTORY = createNode({ uid: 0, gid: 0, mode: S_IFDIR, xattrs: [] });

/** Every listing has these two, and the writer knows which inodes they name. */
export const SELF: ImageEntry = { name: '.' as ByteString, node: ANY_DIRECTORY, hardlink: false };
export const PARENT: ImageEntry = { name: '..' as ByteString, node: ANY_DIRECTORY, hardlink: false };

function isSorted(entries: readonly ImageEntry[]): boolean {
  for (let index = 1; index < entries.length; index++) {
    if ((entries[index - 1] as ImageEntry).name > (entries[index] as ImageEntry).name) return false;
  }
  return true;
}

/** Few names come before a dot, so the search starts at the front. */
function placeOf(sorted: readonly ImageEntry[], { name }: ImageEntry): number {
  let index = 0;
  while (index < sorted.length && (sorted[index] as ImageEntry).name < name) index++;
  return index;
}

export function listDirectory(given: readonly ImageEntry[]): Listing {
  const sorted = isSorted(given) ? given : given.toSorted(byName);
  checkNames(sorted);
  const self = placeOf(sorted, SELF);
  const parent = placeOf(sorted, PARENT);
  const entries =
    self === parent
      ? sorted.toSpliced(self, 0, SELF, PARENT)
      : sorted.toSpliced(parent, 0, PARENT).toSpliced(self, 0, SELF);

  const blockEnds = [0];
  let lastSize = 0;
  let directories = 0;
  for (let index = 0; index < entries.length; index++) {
    const { name, node } = entries[index] as ImageEntry;
    const cost = DIRENT_SIZE + name.length;
    if (lastSize + cost > BLOCK) {
      blockEnds.push(0);
      lastSize = 0;
    }
    blockEnds[blockEnds.length - 1] = index + 1;
    lastSize += cost;
    if (fileType(node) === S_IFDIR) directories++;
  }
  return { entries, blockEnds, lastSize, directories };
}
