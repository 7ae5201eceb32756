/*
 * The end of an .xz stream says how much it holds, so a bomb is refused without decoding any of it.
 *
 *   block    after a header of 12 bytes: its header's size, flags, perhaps two sizes, and filters with their properties
 *   index    0, the number of blocks, then each block's packed and unpacked size as varints; padding; CRC
 *   footer   CRC, u32 index size / 4 - 1, flags, "YZ"
 */
import { malformed } from '../../errors.js';
import { byteString, sliceExactly, VarintReader } from '../bytes.js';

const [HEADER_SIZE, FOOTER_SIZE] = [12, 12];
const [FILTER_COUNT, HAS_PACKED_SIZE, HAS_UNPACKED_SIZE] = [0x03, 0x40, 0x80];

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

/** What the first block asks for. The decoder touches no more of it than it has unpacked. */
export function xzDictionarySize(stream: Buffer): number {
  const [length = 0, flags = 0] = stream.subarray(HEADER_SIZE);
  // An empty stream has its index here.
  if (length === 0) return 0;
  const header = sliceExactly(stream, HEADER_SIZE, HEADER_SIZE + 4 * (length + 1), 'the xz block header');
  const fields = new VarintReader(header, 2);
  for (const flag of [HAS_PACKED_SIZE, HAS_UNPACKED_SIZE]) if (flags & flag) fields.next();
  for (let filter = 0; filter <= (flags & FILTER_COUNT); filter++) {
    fields.next();
    const propertiesSize = fields.next();
    fields.position += propertiesSize;
  }
  // The last filter is LZMA2, whose one byte counts half steps of doubling.
  const steps = (header[fields.position - 1] ?? 0) & 0x3f;
  return (2 + (steps & 1)) * 2 ** ((steps >> 1) + 11);
}
