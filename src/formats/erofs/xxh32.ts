/* XXH32, which EROFS uses for its xattr name filter. */
const P1 = 2654435761;
const P2 = 2246822519;
const P3 = 3266489917;
const P4 = 668265263;
const P5 = 374761393;

function rotateLeft(value: number, bits: number): number {
  return (value << bits) | (value >>> (32 - bits));
}

function mix(hash: number, input: number, inputPrime: number, bits: number, prime: number): number {
  return Math.imul(rotateLeft((hash + Math.imul(input, inputPrime)) | 0, bits), prime);
}

export function xxh32(data: Buffer, seed: number): number {
  let at = 0;
  let hash = seed + P5;
  if (data.length >= 16) {
    let lanes = [seed + P1 + P2, seed + P2, seed, seed - P1];
    for (; at + 16 <= data.length; at += 16) {
      lanes = lanes.map((lane, index) => mix(lane, data.readUInt32LE(at + 4 * index), P2, 13, P1));
    }
    hash = [1, 7, 12, 18].reduce((sum, bits, index) => sum + rotateLeft(lanes[index] as number, bits), 0);
  }
  hash += data.length;
  for (; at + 4 <= data.length; at += 4) hash = mix(hash, data.readUInt32LE(at), P3, 17, P4);
  for (; at < data.length; at++) hash = mix(hash, data.readUInt8(at), P5, 11, P1);
  hash = Math.imul(hash ^ (hash >>> 15), P2);
  hash = Math.imul(hash ^ (hash >>> 13), P3);
  return (hash ^ (hash >>> 16)) >>> 0;
}
