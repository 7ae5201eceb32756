import { addon } from './addon.js';

/** Copies members of `width` bytes to `target`, one at each `stride`. A negative member leaves its place as it is. */
export function gatherMembers(
  source: Buffer,
  width: number,
  members: Int32Array,
  target: Buffer,
  stride: number,
): void {
  addon().gatherMembers(source, width, members, target, stride);
}

/** Copies pieces to `target`, each to the next multiple of 8. A piece is three numbers: its source, its start and its length. */
export function gatherPieces(sources: readonly DataView[], pieces: Int32Array, target: Buffer): void {
  addon().gatherPieces(sources, pieces, target);
}
