/* Writes OpenPGP packets field by field, valid or not. `gpg` would refuse to make the bad ones. */
import { createPrivateKey, generateKeyPairSync, hash, sign } from 'node:crypto';
import { noise } from './random.js';

export const DAY = 86_400;
/** 1 January 2020. */
export const BORN = 1_577_836_800;

const HASH_IDS = { md5: 1, sha1: 2, ripemd160: 3, sha256: 8, sha512: 10 };

const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const uint = (size, value) => Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex');
const sized = (size, body) => bytes(uint(size, body.length), body);

function mpi(number) {
  const digits = number.subarray(number.findIndex(Boolean));
  return bytes(uint(2, 8 * digits.length + 24 - Math.clz32(digits[0])), digits);
}

export const packet = (tag, body) => bytes([0xc0 | tag, 255], sized(4, body));
export const subpacket = (type, body) => bytes([255], sized(4, bytes([type], body)));
export const keyFlags = (flags) => subpacket(27, [flags]);
export const keyLifetime = (days) => subpacket(9, uint(4, days * DAY));
export const lifetime = (days) => subpacket(3, uint(4, days * DAY));
export const revoker = (key) => subpacket(12, bytes([0x80, key.algorithm], key.fingerprint));

/** A copy whose last byte, which is in a signature's numbers, is wrong. */
export const spoilt = (signed) => bytes(signed.subarray(0, -1), [signed.at(-1) ^ 1]);

let serial = 0;

/** As PKCS #8. Ed25519 keys are the same on every run. */
function newPrivateKey(bits) {
  if (!bits) return bytes(Buffer.from('302e020100300506032b657004220420', 'hex'), noise(`key ${serial++}`, 32));
  const privateKeyEncoding = { type: 'pkcs8', format: 'der' };
  return generateKeyPairSync('rsa', { modulusLength: bits, privateKeyEncoding }).privateKey;
}

export class HandmadeKey {
  /** RSA if it has `bits`, and otherwise Ed25519. */
  constructor({ bits = 0, created = BORN } = {}) {
    const privateKey = createPrivateKey({ key: newPrivateKey(bits), type: 'pkcs8', format: 'der' });
    const field = (name) => Buffer.from(privateKey.export({ format: 'jwk' })[name], 'base64url');
    const numbers = bits
      ? [mpi(field('n')), mpi(field('e'))]
      : [Buffer.from('092b06010401da470f01', 'hex'), mpi(bytes([0x40], field('x')))];
    Object.assign(this, { privateKey, created, algorithm: bits ? 1 : 22 });
    this.body = bytes([4], uint(4, created), [this.algorithm], ...numbers);
    this.hashed = bytes([0x99], sized(2, this.body));
    this.fingerprint = hash('sha1', this.hashed, 'buffer');
    this.id = this.fingerprint.subarray(-8);
  }

  /** The body of a signature packet. `day` counts from BORN. */
  signatureBody(type, signed, { day = 0, digest = 'sha256', hashed = [], unhashed = [], version = 4, as = this } = {}) {
    const [time, algorithms] = [uint(4, BORN + day * DAY), [this.algorithm, HASH_IDS[digest]]];
    const head = bytes([4, type], algorithms, sized(2, bytes(subpacket(2, time), ...hashed)));
    const input = bytes(signed, version === 3 ? bytes([type], time) : bytes(head, [4, 255], uint(4, head.length)));
    const sum = hash(digest, input, 'buffer');
    const raw = sign(this.algorithm === 1 ? digest : null, this.algorithm === 1 ? input : sum, this.privateKey);
    const numbers = this.algorithm === 1 ? [raw] : [raw.subarray(0, 32), raw.subarray(32)];
    const fields =
      version === 3
        ? bytes([3, 5, type], time, as.id, algorithms)
        : bytes(head, sized(2, bytes(subpacket(16, as.id), ...unhashed)));
    return bytes(fields, sum.subarray(0, 2), ...numbers.map(mpi));
  }

  sign(data, { type = 0, ...options } = {}) {
    return packet(2, this.signatureBody(type, data, { day: 1, ...options }));
  }

  userId({ name = 'key@example.org', type = 0x13, by = this, ...options } = {}) {
    const signed = bytes(this.hashed, [0xb4], sized(4, Buffer.from(name)));
    return bytes(packet(13, Buffer.from(name)), packet(2, by.signatureBody(type, signed, { as: this, ...options })));
  }

  /** The key with one user id, and `direct` signatures before that. */
  certificate({ direct = [], ...options } = {}) {
    return bytes(packet(6, this.body), ...direct, this.userId({ hashed: [keyFlags(3)], ...options }));
  }

  direct(hashed, { by = this, ...options } = {}) {
    return packet(2, by.signatureBody(0x1f, this.hashed, { as: this, hashed, ...options }));
  }

  revocation({ by = this, ...options } = {}) {
    return packet(2, by.signatureBody(0x20, this.hashed, { day: 2, ...options }));
  }

  /** `backSigner` is null for no back-signature. */
  subkey(subkey, { by = this, backSigner = subkey, backType = 0x19, backTo = this, ...options } = {}) {
    const back = backSigner?.signatureBody(backType, bytes(backTo.hashed, subkey.hashed), { as: subkey });
    const fields = { as: this, hashed: [keyFlags(2)], unhashed: back ? [subpacket(32, back)] : [], ...options };
    return bytes(packet(14, subkey.body), packet(2, by.signatureBody(0x18, bytes(this.hashed, subkey.hashed), fields)));
  }

  subkeyRevocation(subkey, { by = this, ...options } = {}) {
    return packet(2, by.signatureBody(0x28, bytes(this.hashed, subkey.hashed), { as: this, day: 2, ...options }));
  }
}
