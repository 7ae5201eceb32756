/* An image as a mount of it shows it, read in any order. Inodes are known by their nids. */
import { type ByteString, byteString } from '../bytes.js';
import { type Algorithm, digestOfPath, type VerityDigest } from '../ids.js';
import { S_IFCHR, S_IFDIR } from '../inode.js';
import { fromStored, isWhiteout, shownXattrs } from './overlay.js';
import { nodeOf, parseImageHeader } from './reader.js';
import { StoredInode } from './stored-inode.js';
import type { ImageNode } from './tree.js';

/** A reader lists a directory in several calls, and few directories at a time. */
const CACHED_LISTINGS = 64;

/** In byte order, without `.` and `..`. */
export interface DirectoryListing {
  names: ByteString[];
  nids: number[];
}

export class ImageView {
  readonly root: number;
  readonly #image: Buffer;
  readonly #inode: StoredInode;
  readonly #listings = new Map<number, DirectoryListing>();

  constructor(image: Buffer) {
    parseImageHeader(image);
    this.#image = image;
    this.#inode = new StoredInode(image);
    this.root = this.#inode.rootNid;
  }

  /** Quicker than `node`, with the same attributes. Its xattrs and its object are still in overlayfs's terms. */
  stored(nid: number): ImageNode {
    this.#inode.seek(nid);
    return nodeOf(this.#inode, this.#image);
  }

  node(nid: number): ImageNode {
    const stored = this.stored(nid);
    const { digest, payload } = fromStored(stored);
    return { ...stored, digest, payload, xattrs: shownXattrs(stored.xattrs) };
  }

  /** Empty for anything but a directory. */
  list(nid: number): DirectoryListing {
    const listing = this.#listings.get(nid) ?? this.#read(nid);
    this.#listings.delete(nid);
    this.#listings.set(nid, listing);
    if (this.#listings.size > CACHED_LISTINGS) this.#listings.delete(this.#listings.keys().next().value as number);
    return listing;
  }

  lookUp(directory: number, name: string): number | undefined {
    const { names, nids } = this.list(directory);
    let [low, high] = [0, names.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((names[middle] as string) < name) low = middle + 1;
      else high = middle;
    }
    return names[low] === name ? nids[low] : undefined;
  }

  /** Follows no symlink. */
  find(path: ByteString): ImageNode | undefined {
    let nid: number | undefined = this.root;
    for (const name of path.split('/')) if (name !== '' && nid !== undefined) nid = this.lookUp(nid, name);
    return nid === undefined ? undefined : this.node(nid);
  }

  #read(directory: number): DirectoryListing {
    const inode = this.#inode;
    const listing: DirectoryListing = { names: [], nids: [] };
    inode.seek(directory);
    if (inode.type !== S_IFDIR) return listing;
    inode.forEachEntry((nid, bytes, start, end) => {
      inode.seek(nid);
      if (inode.type === S_IFCHR && isWhiteout(nodeOf(inode, this.#image))) return;
      listing.names.push(byteString(bytes, start, end));
      listing.nids.push(nid);
    });
    return listing;
  }
}

/** The object that has an external file's content, if the image names one. */
export function objectOf({ digest, payload }: ImageNode, algorithm: Algorithm): VerityDigest | null {
  return digest ?? (payload && digestOfPath(payload, algorithm));
}
