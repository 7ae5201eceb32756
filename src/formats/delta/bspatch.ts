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

function readControl(patch: Buffer, at: number): number {
  const high = patch.readUInt32LE(at + 4);
  const magnitude = patch.readUInt32LE(at) + (high & 0x7fffffff) * 2 ** 32;
  if (magnitude > Number.MAX_SAFE_INTEGER) throw malformed('a bspatch record is out of range');
  return high >>> 31 ? -magnitude : magnitude;
}

function addOld(output: Buffer, from: number, to: number, old: Buffer, shift: number): void {
  const end = Math.min(to, old.length - shift);
  for (let at = Math.max(from, -shift); at < end; at++)
    output[at] = (output[at] as number) + (old[at + shift] as number);
}

/** Yields `size` bytes in all, each time in the same `window`, so use one piece before asking for the next. */
export function* bspatch(old: Buffer, patch: Buffer, size: number, window: Buffer): Generator<Buffer> {
  let [at, position, remaining, filled] = [0, 0, size, 0];
  while (remaining > 0) {
    if (at + CONTROL_SIZE > patch.length) throw malformed('the bspatch ends before its file does');
    const [changed, added, jump] = [readControl(patch, at), readControl(patch, at + 8), readControl(patch, at + 16)];
    at += CONTROL_SIZE;
    if (changed < 0 || added < 0 || changed + added > remaining)
      throw malformed("the bspatch writes past its file's declared size");
    if (at + changed + added > patch.length) throw malformed('the bspatch ends inside a record');

    for (let done = 0; done < changed + added; ) {
      const length = Math.min(changed + added - done, window.length - filled);
      patch.copy(window, filled, at + done, at + done + length);
      if (done < changed)
        addOld(window, filled, filled + Math.min(length, changed - done), old, position + done - filled);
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
