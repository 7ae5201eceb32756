/*
 * The end of an .xz stream says how much it holds, so a bomb is refused without decoding any of it.
 *
 *   index    0, the number of blocks, then each block's packed and unpacked size as varints; padding; CRC
 *   footer   CRC, u32 index size / 4 - 1, flags, "YZ"
 */
import { malformed } from '../../errors.js';
import { byteString, sliceExactly, VarintReader } from '../bytes.js';

const FOOTER_SIZE = 12;

/** Only a claim: the decoder must hold the stream to it. */
export function xzUnpackedSize(stream: Buffer): number {
  const footer = sliceExactly(stream, stream.length - FOOTER_SIZE, stream.length, 'the xz footer');
  if (byteString(footer, 10) !== 'YZ') throw malformed('its xz data has no footer');
  const indexEnd = stream.length - FOOTER_SIZE;
  const index = new VarintReader(
    sliceExactly(stream, indexEnd - 4 * (footer.readUInt32LE(4) + 1), indexEnd, 'the xz index'),
    1,
  );
  let size = 0;
  for (let blocks = index.next(); blocks > 0; blocks--) {
    index.next();
    size += index.next();
  }
  return size;
}
