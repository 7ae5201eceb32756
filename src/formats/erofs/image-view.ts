/* An image as a mount of it shows it, read in any order. Inodes are known by their nids. */
import { type ByteString, byteString } from '../bytes.js';
import { type Algorithm, digestOfPath, type VerityDigest } from '../ids.js';
import { S_IFCHR, S_IFDIR } from '../inode.js';
import { fromStored, isWhiteout, shownXattrs } from './overlay.js';
import { metacopyDigestOf, nodeOf, parseImageHeader } from './reader.js';
import { StoredInode } from './stored-inode.js';
import type { ImageNode } from './tree.js';

/** A reader lists a directory in several calls, and few directories at a time. */
const CACHED_LISTINGS = 64;

/** In byte order, without `.` and `..`. */
export interface DirectoryListing {
  names: ByteString[];
  nids: number[];
}

/** Where a regular file's bytes are: in the image, or in an object. */
export type FileContent = Pick<ImageNode, 'size' | 'content' | 'digest'>;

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

  /** What `stat` shows. Quicker than `node`, since it leaves out the xattrs and the object. */
  attributesOf(nid: number): ImageNode {
    this.#inode.seek(nid);
    return nodeOf(this.#inode, this.#image, []);
  }

  node(nid: number): ImageNode {
    this.#inode.seek(nid);
    const stored = nodeOf(this.#inode, this.#image);
    const { digest, payload } = fromStored(stored);
    return { ...stored, digest, payload, xattrs: shownXattrs(stored.xattrs) };
  }

  /** The usual file has a metacopy digest, and nothing else of it is decoded. */
  contentOf(nid: number, algorithm: Algorithm): FileContent {
    const inode = this.#inode;
    inode.seek(nid);
    const digest = inode.dataSize === 0 ? metacopyDigestOf(inode, this.#image, algorithm) : null;
    if (digest) return { size: inode.size, content: null, digest };
    const node = this.node(nid);
    return { size: node.size, content: node.content, digest: objectOf(node, algorithm) };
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
  findNid(path: ByteString): number | undefined {
    let nid: number | undefined = this.root;
    for (const name of path.split('/')) if (name !== '' && nid !== undefined) nid = this.lookUp(nid, name);
    return nid;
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
