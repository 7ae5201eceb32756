/* The bytes of a file for /boot, which come from the store in pieces or are made here. */
import { closeSync } from 'node:fs';
import { EMPTY } from '../formats/bytes.js';
import { tooLarge } from '../formats/limits.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { verityDigest } from '../native/hashing.js';
import { isFile, type Place } from '../store/browse/paths.js';
import { objectChunks, openCheckedObject } from '../store/objects.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { findIfPresent } from './requirements.js';

export interface Content {
  size: number;
  /** The same for the same bytes. */
  digest: string;
  /** Each lasts until the next is asked for. */
  chunks(): Iterable<Buffer>;
  /** Gives a descriptor of it. Only a stored object has one. */
  open?(): number;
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
  const open = (): number => openCheckedObject(repository, digest);
  return {
    size,
    digest,
    open,
    *chunks(): Generator<Buffer> {
      const fd = open();
      try {
        yield* objectChunks(fd, digest);
      } finally {
        closeSync(fd);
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
