/*
 * libostree's bsdiff payload: records, with no header and no compression.
 *
 *   x, y, z   each 8 bytes, little-endian, with the sign in the top bit
 *   x bytes   added to the old file's bytes from the current position; outside the file those are zero
 *   y bytes   copied as they are
 *
 * After each record the position moves by x + z.
 */

import { malformed } from '../../errors.js';
import { addBytes } from '../../native/differ.js';
import { viewOf } from '../bytes.js';

const CONTROL_SIZE = 24;

function readControl(patch: DataView, at: number): number {
  const high = patch.getInt32(at + 4, true);
  const magnitude = patch.getUint32(at, true) + (high & 0x7fffffff) * 2 ** 32;
  if (magnitude > Number.MAX_SAFE_INTEGER) throw malformed('a bspatch record is out of range');
  return high < 0 ? -magnitude : magnitude;
}

/** Yields `size` bytes in all, each time in the same `window`, so use one piece before asking for the next. */
export function* bspatch(old: Buffer, patch: Buffer, size: number, window: Buffer): Generator<Buffer> {
  const patchView = viewOf(patch);
  let [at, position, remaining, filled] = [0, 0, size, 0];
  while (remaining > 0) {
    if (at + CONTROL_SIZE > patch.length) throw malformed('the bspatch ends before its file does');
    const changed = readControl(patchView, at);
    const added = readControl(patchView, at + 8);
    const jump = readControl(patchView, at + 16);
    at += CONTROL_SIZE;
    if (changed < 0 || added < 0 || changed + added > remaining)
      throw malformed("the bspatch writes past its file's declared size");
    if (at + changed + added > patch.length) throw malformed('the bspatch ends inside a record');

    for (let done = 0; done < changed + added; ) {
      const from = position + done;
      const overlapsOld = done < changed && from >= 0 && from < old.length;
      // As far as the bytes are all of one kind.
      const stretch = overlapsOld
        ? Math.min(changed - done, old.length - from)
        : done < changed && from < 0
          ? Math.min(changed - done, -from)
          : changed + added - done;
      const length = Math.min(stretch, window.length - filled);
      if (overlapsOld) addBytes(window, filled, patch, at + done, old, from, length);
      else patch.copy(window, filled, at + done, at + done + length);
      done += length;
      filled += length;
      if (filled < window.length) continue;
      yield window;
      filled = 0;
    }
    at += changed + added;
    remaining -= changed + added;
    position += changed + jump;
    if (!Number.isSafeInteger(position)) throw malformed('a bspatch record is out of range');
  }
  if (filled > 0) yield window.subarray(0, filled);
}
