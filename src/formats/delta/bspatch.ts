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

const CONTROL_SIZE = 24;

const HIGH_BITS = 0x80808080 | 0;

function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function readControl(patch: DataView, at: number): number {
  const high = patch.getInt32(at + 4, true);
  const magnitude = patch.getUint32(at, true) + (high & 0x7fffffff) * 2 ** 32;
  if (magnitude > Number.MAX_SAFE_INTEGER) throw malformed('a bspatch record is out of range');
  return high < 0 ? -magnitude : magnitude;
}

/** Adds four bytes at a time. With each one's top bit left to the XOR, no carry reaches the next. */
function addBytes(output: DataView, from: number, to: number, old: DataView, shift: number): void {
  let at = from;
  for (; at + 4 <= to; at += 4) {
    const a = output.getInt32(at, true);
    const b = old.getInt32(at + shift, true);
    output.setInt32(at, ((a & ~HIGH_BITS) + (b & ~HIGH_BITS)) ^ ((a ^ b) & HIGH_BITS), true);
  }
  for (; at < to; at++) output.setUint8(at, output.getUint8(at) + old.getUint8(at + shift));
}

/** Yields `size` bytes in all, each time in the same `window`, so use one piece before asking for the next. */
export function* bspatch(old: Buffer, patch: Buffer, size: number, window: Buffer): Generator<Buffer> {
  const [oldView, patchView, windowView] = [viewOf(old), viewOf(patch), viewOf(window)];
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
      const length = Math.min(changed + added - done, window.length - filled);
      patch.copy(window, filled, at + done, at + done + length);
      const shift = position + done - filled;
      const from = Math.max(filled, -shift);
      const to = Math.min(filled + Math.min(length, changed - done), old.length - shift);
      if (from < to) addBytes(windowView, from, to, oldView, shift);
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
