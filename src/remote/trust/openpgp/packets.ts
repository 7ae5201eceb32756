/*
 * OpenPGP's framing (RFC 9580, 4.2): a tag, a length and a body.
 * The library's own reader gives up on a whole keyring for one key, and re-encodes user ids that are not UTF-8.
 */

export interface Packet {
  tag: number;
  body: Buffer;
}

/** The sizes of the old format's length field. Its fourth form, with no length, is only for messages. */
const OLD_LENGTH_SIZES = [1, 2, 4];

function readHeader(bytes: Buffer): { tag: number; start: number; length: number } | null {
  const [first = 0, second = 0, third = 0] = bytes;
  if (first < 0x80) return null;
  if (first < 0xc0) {
    const size = OLD_LENGTH_SIZES[first & 3];
    if (!size || bytes.length <= size) return null;
    return { tag: (first >> 2) & 0x0f, start: 1 + size, length: bytes.readUIntBE(1, size) };
  }
  const tag = first & 0x3f;
  if (second < 192) return { tag, start: 2, length: second };
  if (second < 224) return { tag, start: 3, length: ((second - 192) << 8) + third + 192 };
  return second === 255 && bytes.length >= 6 ? { tag, start: 6, length: bytes.readUInt32BE(2) } : null;
}

/** The packets up to the first damage, and where that is. Blank space at the end, as editors add, is not damage. */
export function splitPackets(bytes: Buffer): { packets: Packet[]; damagedAt: number | null } {
  const packets: Packet[] = [];
  let rest = bytes;
  while (!rest.every((byte) => byte === 0x0a || byte === 0x0d || byte === 0x20)) {
    const header = readHeader(rest);
    if (!header || header.start + header.length > rest.length)
      return { packets, damagedAt: bytes.length - rest.length };
    packets.push({ tag: header.tag, body: rest.subarray(header.start, header.start + header.length) });
    rest = rest.subarray(header.start + header.length);
  }
  return { packets, damagedAt: null };
}

/** A key or a user id as a signature hashes it (RFC 9580, 5.2.4). */
export function framedForHash(prefix: number, lengthSize: 2 | 4, body: Buffer): Buffer {
  const length = Buffer.alloc(4);
  length.writeUInt32BE(body.length);
  return Buffer.concat([Buffer.of(prefix), length.subarray(-lengthSize), body]);
}
