/* Fields that several OSTree formats share. */
import { malformed } from '../../errors.js';
import { type ByteString, byteString } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt } from '../ids.js';
import type { Xattr } from '../inode.js';

export function wrongChecksumSize(size: number): Error {
  return malformed(`a checksum is ${size} bytes long, not ${CHECKSUM_SIZE}`);
}

export const checksumField: gv.Codec<Checksum> = gv.leaf(
  'ay',
  (bytes, start, end) => {
    if (end - start !== CHECKSUM_SIZE) throw wrongChecksumSize(end - start);
    return checksumAt(bytes, start);
  },
  (output, value) => output.putText(value, 'hex'),
);

export const optionalChecksumField: gv.Codec<Checksum | null> = gv.leaf(
  'ay',
  (bytes, start, end) => (start === end ? null : checksumField.read(bytes, start, end)),
  (output, value) => output.putText(value ?? '', 'hex'),
);

const xattrName: gv.Codec<ByteString> = gv.leaf(
  'ay',
  (bytes, start, end) => {
    if (start === end || bytes[end - 1] !== 0) throw malformed('an xattr name does not end in a NUL');
    return byteString(bytes, start, end - 1);
  },
  (output, value) => output.putText(`${value}\0`, 'latin1'),
);

const xattrValue: gv.Codec<ByteString> = gv.leaf('ay', byteString, (output, value) => output.putText(value, 'latin1'));

export const xattrsField: gv.Codec<readonly Xattr[]> = gv.array(
  gv.struct<Xattr>({ name: xattrName, value: xattrValue }),
  8192,
);

export function toSafeNumber(value: bigint): number {
  if (value > Number.MAX_SAFE_INTEGER) throw malformed(`a size of ${value} bytes is not believable`);
  return Number(value);
}

export const sizeField: gv.Codec<number> = gv.convert(gv.uint64be, toSafeNumber, BigInt);
