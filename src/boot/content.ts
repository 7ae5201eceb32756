import { EMPTY } from '../formats/bytes.js';
import { tooLarge } from '../formats/limits.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { verityDigest } from '../native/hashing.js';
import { isFile, type Place } from '../store/browse/paths.js';
import { ObjectFile } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { findIfPresent } from './requirements.js';

export interface Content {
  size: number;
  /** The same for the same bytes. */
  digest: string;
  /** Each lasts until the next is asked for. */
  chunks(): Iterable<Buffer>;
  /** Only for a stored object. */
  open?(): ObjectFile;
}

export function contentOfBytes(bytes: Buffer): Content {
  return { size: bytes.length, digest: verityDigest(bytes, 'sha256'), chunks: () => [bytes] };
}

export function joinContents(parts: Content[]): Content {
  return {
    size: parts.reduce((total, { size }) => total + size, 0),
    digest: contentOfBytes(Buffer.from(parts.map(({ digest }) => digest).join())).digest,
    *chunks(): Generator<Buffer> {
      for (const part of parts) yield* part.chunks();
    },
  };
}

export function contentOfFile(repository: Repository, tree: CommitTree, place: Place): Content {
  const { size, digest, inline } = tree.file(place.object);
  if (!digest) return contentOfBytes(inline ?? EMPTY);
  const open = (): ObjectFile => ObjectFile.checked(repository, digest);
  return {
    size,
    digest,
    open,
    *chunks(): Generator<Buffer> {
      const file = open();
      try {
        yield* file.chunks();
      } finally {
        file.close();
      }
    },
  };
}

/** The first bytes, or all if there are fewer. */
export function headOf(content: Content, length: number): Buffer {
  const [first = EMPTY] = content.chunks();
  return Buffer.from(first.subarray(0, length));
}

/** A file of the commit, through any symlinks. Undefined if there is none. */
export function findContent(repository: Repository, tree: CommitTree, path: string): Content | undefined {
  const place = findIfPresent(tree, path);
  return place && isFile(place) ? contentOfFile(repository, tree, place) : undefined;
}

export function readContent(content: Content, path: string, limit: number): Buffer {
  if (content.size > limit) throw tooLarge(quote(path), limit);
  return Buffer.concat(Array.from(content.chunks(), (chunk) => Buffer.from(chunk)));
}
