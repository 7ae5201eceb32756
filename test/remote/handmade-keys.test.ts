/* Keys and signatures that gpg would not make: forged, weak, old and damaged. */
import fc from 'fast-check';
import * as openpgp from 'openpgp';
import { describe, expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import { checkGpgSignature, describeKeys, readKeyring } from '../../src/remote/trust/gpg.js';
import { splitPackets } from '../../src/remote/trust/openpgp/packets.js';
import { damagedCopies } from '../support/damage.js';
import { gpgVerdicts } from '../support/gpg-verdicts.js';
import { needs } from '../support/needs.js';
import {
  BORN,
  DAY,
  HandmadeKey,
  keyFlags,
  keyLifetime,
  lifetime,
  packet,
  revoker,
  spoilt,
  subpacket,
} from '../support/openpgp.js';

const [key, subkey, other, third] = Array.from({ length: 4 }, () => new HandmadeKey());
const [rsa, shortRsa] = [new HandmadeKey({ bits: 2048 }), new HandmadeKey({ bits: 768 })];
const FUTURE = 25_000;
const unborn = new HandmadeKey({ created: BORN + FUTURE * DAY });

const padded = Object.assign(Object.create(key), { body: Buffer.concat([key.body, Buffer.of(0)]) });
padded.hashed = Buffer.concat([Buffer.of(0x99, 0, padded.body.length), padded.body]);

const join = (...parts) => Buffer.concat(parts);
const plain = key.certificate();
const withDirect = (...direct) => key.certificate({ direct });
const withSubkey = (options) => join(plain, key.subkey(subkey, options));
const appointment = key.direct([revoker(other)]);
const byOther = key.revocation({ by: other });
const critical = subpacket(0x80 | 100, 'x');
const criticalNotation = subpacket(0x80 | 20, '\0\0\0\0\0\x04\0\x01a@\x1b[x');
const expiring = [keyFlags(3), keyLifetime(10)];

/** Our verdict, the key files, and who signs how. `libostree` is its verdict, where that differs. */
const CASES = {
  'a plain key': ['GOOD', [plain]],
  'a key with no usage flags': ['GOOD', [key.certificate({ hashed: [] })]],
  'a user id in Latin-1': ['GOOD', [key.certificate({ name: Buffer.from('Schlüssel', 'latin1') })]],
  'a self-signature with SHA-1': ['GOOD', [rsa.certificate({ digest: 'sha1' })], { by: rsa }],
  'a self-signature with RIPEMD-160': ['GOOD', [rsa.certificate({ digest: 'ripemd160' })], { by: rsa }],
  'a self-signature with MD5': ['UNSUPPORTED', [rsa.certificate({ digest: 'md5' })], { by: rsa }],
  'a self-signature with an unknown critical subpacket': ['UNSUPPORTED', [key.certificate({ hashed: [critical] })]],
  'a forged self-signature': ['UNKNOWN_KEY', [key.certificate({ by: other })]],
  'a key with no user id': ['UNKNOWN_KEY', [join(packet(6, key.body), key.direct([keyFlags(3)]))]],
  'a key that only certifies': ['UNKNOWN_KEY', [key.certificate({ hashed: [keyFlags(1)] })]],
  'usage flags that are not signed': [
    'UNKNOWN_KEY',
    [key.certificate({ hashed: [keyFlags(1)], unhashed: [keyFlags(3)] })],
  ],
  'a lifetime that is not signed': ['EXPIRED_KEY', [key.certificate({ hashed: expiring, unhashed: [keyLifetime(0)] })]],
  'a forged renewal': ['EXPIRED_KEY', [key.certificate({ hashed: expiring }), key.certificate({ by: other, day: 5 })]],
  'an older copy with no expiry': ['EXPIRED_KEY', [key.certificate({ hashed: expiring, day: 5 }), plain]],
  'a newer user id with no expiry': [
    'EXPIRED_KEY',
    [join(key.certificate({ hashed: expiring }), key.userId({ name: 'new@example.org', day: 5 }))],
  ],
  'an expiry in a direct-key signature': ['EXPIRED_KEY', [withDirect(key.direct([keyLifetime(10)]))]],
  'an expired key whose only user id is revoked': [
    'EXPIRED_KEY',
    [key.certificate({ hashed: expiring }), key.certificate({ type: 0x30, day: 3 })],
    { libostree: true },
  ],
  'a newer self-signature that we cannot check': [
    'UNSUPPORTED',
    [plain, key.certificate({ hashed: expiring, digest: 'sha1', day: 5 })],
  ],

  'a forged revocation': ['GOOD', [withDirect(key.revocation({ by: other, as: key }))]],
  'a spoilt revocation': ['GOOD', [withDirect(spoilt(key.revocation()))]],
  'a revocation after a copy with a padded key packet': [
    'REVOKED_KEY',
    [padded.certificate(), withDirect(key.revocation())],
  ],
  'a revocation from the future': ['REVOKED_KEY', [withDirect(key.revocation({ day: FUTURE }))]],
  'a revocation that has expired': ['REVOKED_KEY', [withDirect(key.revocation({ hashed: [lifetime(1)] }))]],
  'a renewal after a revocation': ['REVOKED_KEY', [withDirect(key.revocation()), key.certificate({ day: 9 })]],
  'a revocation appended to its key': ['REVOKED_KEY', [join(withSubkey(), key.revocation())]],
  'a revocation appended to another key': [
    'REVOKED_KEY',
    [join(plain, other.certificate(), key.revocation())],
    { libostree: true },
  ],
  'a revocation before its key': ['REVOKED_KEY', [key.revocation(), plain], { libostree: true }],
  'a revocation of version 3': ['REVOKED_KEY', [rsa.certificate(), rsa.revocation({ version: 3 })], { by: rsa }],
  'a revocation that we cannot check': ['REVOKED_KEY', [withDirect(key.revocation({ digest: 'sha1' }))]],
  'a revocation with MD5': [
    'REVOKED_KEY',
    [rsa.certificate({ direct: [rsa.revocation({ digest: 'md5' })] })],
    { by: rsa, libostree: true },
  ],

  'a designated revoker that did nothing': ['GOOD', [withDirect(appointment), other.certificate()]],
  'a designated revocation': ['REVOKED_KEY', [withDirect(appointment, byOther), other.certificate()]],
  'a revocation by the first of two revokers': [
    'REVOKED_KEY',
    [withDirect(key.direct([revoker(other), revoker(third)]), byOther), other.certificate()],
  ],
  'a revoker that a newer signature leaves out': [
    'REVOKED_KEY',
    [withDirect(appointment, key.direct([], { day: 1 }), byOther), other.certificate()],
  ],
  'a revoker that is itself revoked': [
    'REVOKED_KEY',
    [withDirect(appointment, byOther), other.certificate({ direct: [other.revocation()] })],
  ],
  'a revoker that is not in the keyring': ['GOOD', [withDirect(appointment, byOther)], { warning: /may be revoked/ }],
  'a revoker that was not designated': ['GOOD', [withDirect(byOther), other.certificate()]],
  'a revoker that designated itself': [
    'GOOD',
    [withDirect(key.direct([revoker(other)], { by: other }), byOther), other.certificate()],
  ],
  'a revoker that is not signed': [
    'GOOD',
    [withDirect(key.direct([], { unhashed: [revoker(other)] }), byOther), other.certificate()],
  ],
  "a revoker's revocation of another key": [
    'GOOD',
    [withDirect(appointment), third.certificate({ direct: [third.revocation({ by: other })] }), other.certificate()],
  ],

  'a subkey': ['GOOD', [withSubkey()], { by: subkey }],
  'a subkey with no usage flags': ['GOOD', [withSubkey({ hashed: [] })], { by: subkey }],
  'a subkey for authentication': ['UNKNOWN_KEY', [withSubkey({ hashed: [keyFlags(0x20)] })], { by: subkey }],
  'a subkey with no binding': ['UNKNOWN_KEY', [join(plain, packet(14, subkey.body))], { by: subkey }],
  'a forged binding': ['UNKNOWN_KEY', [withSubkey({ by: subkey })], { by: subkey }],
  'a binding that has expired': ['UNKNOWN_KEY', [withSubkey({ hashed: [keyFlags(2), lifetime(5)] })], { by: subkey }],
  'no back-signature': ['UNKNOWN_KEY', [withSubkey({ backSigner: null })], { by: subkey }],
  'a forged back-signature': ['UNKNOWN_KEY', [withSubkey({ backSigner: key })], { by: subkey }],
  'a back-signature of another type': ['UNKNOWN_KEY', [withSubkey({ backType: 0x18 })], { by: subkey }],
  'a back-signature for another key': ['UNKNOWN_KEY', [withSubkey({ backTo: other })], { by: subkey }],
  'a subkey of a forged key': [
    'UNKNOWN_KEY',
    [join(key.certificate({ by: other }), key.subkey(subkey))],
    { by: subkey },
  ],
  'a subkey bound again after its revocation': [
    'REVOKED_KEY',
    [join(withSubkey(), key.subkeyRevocation(subkey)), withSubkey({ day: 9 })],
    { by: subkey },
  ],
  'a forged revocation of a subkey': [
    'GOOD',
    [join(withSubkey(), key.subkeyRevocation(subkey, { by: other }))],
    { by: subkey },
  ],
  'a revocation of another subkey': [
    'GOOD',
    [join(withSubkey(), key.subkey(other), key.subkeyRevocation(other))],
    { by: subkey },
  ],

  'a signature from the future': ['GOOD', [plain], { day: FUTURE }],
  'a key from the future': [
    'GOOD',
    [unborn.certificate({ day: FUTURE })],
    { by: unborn, day: FUTURE, libostree: false },
  ],
  'a signature dated after its key will expire': [
    'EXPIRED_KEY',
    [key.certificate({ hashed: [keyLifetime(FUTURE - 1)] })],
    { day: FUTURE, libostree: true },
  ],
  'a signature older than its key': ['EXPIRED_KEY', [plain], { day: -1 }],
  'a signature with an unknown subpacket': ['GOOD', [plain], { hashed: [subpacket(100, 'x')] }],
  'a signature with an unknown critical subpacket': ['UNSUPPORTED', [plain], { hashed: [critical] }],
  'a signature with an unknown critical notation': ['UNSUPPORTED', [plain], { hashed: [criticalNotation] }],
  'a signature with MD5': ['UNSUPPORTED', [rsa.certificate()], { by: rsa, digest: 'md5' }],
  'a signature of version 3': ['UNSUPPORTED', [rsa.certificate()], { by: rsa, version: 3, libostree: true }],
  'a signature by a 768-bit key': ['UNSUPPORTED', [shortRsa.certificate()], { by: shortRsa, libostree: true }],
  'EdDSA with SHA-1': ['UNSUPPORTED', [plain], { digest: 'sha1', libostree: true }],
  'a certification in place of a signature': ['UNSUPPORTED', [plain], { type: 0x13 }],
  "a signature in another key's name": ['BAD_SIGNATURE', [plain, other.certificate()], { by: other, as: key }],
};

test.for(Object.keys(CASES))('%s', async (name, context) => {
  needs(context, 'gpg', 'ostree');
  const [code, files, { by = key, libostree = code === 'GOOD', warning, ...fields } = {}] = CASES[name];
  const { data, ours, theirs } = await gpgVerdicts();
  const signature = by.sign(data, fields);
  const our = await ours(signature, files);
  expect(our.code, our.message).toBe(code);
  expect(our.message.includes('tampered')).toBe(code === 'BAD_SIGNATURE');
  expect(our.message).not.toContain('\x1b');
  expect(our.warnings).toEqual(warning ? [expect.stringMatching(warning)] : []);
  const their = await theirs(signature, files);
  expect(their.isGood, their.message).toBe(libostree);
});

test('a key of version 6 signs, and can be revoked', async () => {
  const { data, ours } = await gpgVerdicts();
  const options = { type: 'curve25519', userIDs: [{ name: 'Six' }], format: 'object', config: { v6Keys: true } };
  const { privateKey, publicKey, revocationCertificate } = await openpgp.generateKey(options);
  const message = await openpgp.createMessage({ binary: data });
  const signature = Buffer.from(
    await openpgp.sign({ message, signingKeys: privateKey, detached: true, format: 'binary' }),
  );
  const signer = { key: publicKey.getFingerprint().toUpperCase(), name: 'Six' };
  expect(await ours(signature, [publicKey.armor()])).toMatchObject({ code: 'GOOD', signer });
  expect((await ours(spoilt(signature), [publicKey.armor()])).code).toBe('BAD_SIGNATURE');
  expect((await ours(signature, [publicKey.armor(), revocationCertificate])).code).toBe('REVOKED_KEY');
});

test('a signer is named by a user id that its key has signed and not revoked', async () => {
  const { data, ours } = await gpgVerdicts();
  const revoked = [key.userId({ name: 'old' }), key.userId({ name: 'old', type: 0x30, day: 1 })];
  const file = join(packet(6, key.body), key.userId({ name: 'forged', by: other }), ...revoked, key.userId());
  expect((await ours(key.sign(data), [file])).signer.name).toBe('key@example.org');
});

describe('damage', () => {
  const data = Buffer.from('data');
  const ignore = () => {};
  const read = (bytes) => readKeyring([{ origin: 'the keys', blocks: [bytes], isInFolder: false }], ignore);
  const isAccepted = async (keyring, signature, signed = data) =>
    (await checkGpgSignature(keyring, signed, signature, ignore)).some((verdict) => 'engine' in verdict);

  test('to a keyring gives typed errors, and never renews an expired subkey', async () => {
    const bytes = join(withDirect(appointment), key.subkey(subkey, { hashed: [keyFlags(2), keyLifetime(10)] }));
    const signature = subkey.sign(data);
    const property = fc.asyncProperty(damagedCopies(bytes), async (copy) => {
      const keyring = await read(copy).catch((error) => void expect(error).toBeInstanceOf(CfstoreError));
      if (!keyring) return;
      await describeKeys(keyring, ignore);
      expect(await isAccepted(keyring, signature)).toBe(false);
    });
    await fc.assert(property, { numRuns: 300 });
  });

  test('to a signature gives a verdict, and never makes it fit other data', async () => {
    const [keyring, signature] = [await read(plain), key.sign(data, { hashed: [lifetime(FUTURE)] })];
    expect(await isAccepted(keyring, signature)).toBe(true);
    const property = fc.asyncProperty(damagedCopies(signature), async (copy) => {
      expect(await isAccepted(keyring, copy, Buffer.from('other'))).toBe(false);
    });
    await fc.assert(property, { numRuns: 500 });
  });

  test('is found where it starts, for each form of length', () => {
    const forms = [
      (size) => [0x88, size % 256],
      (size) => [0x89, size >> 8, size & 255],
      (size) => [0x8a, 0, 0, size >> 8, size & 255],
      (size) => (size < 192 ? [0xc2, size] : [0xc2, 192 + ((size - 192) >> 8), (size - 192) & 255]),
      (size) => [0xc2, 255, 0, 0, size >> 8, size & 255],
    ];
    const property = fc.property(fc.nat(4), fc.nat(8383), fc.nat(), (form, size, cut) => {
      const body = Buffer.alloc(form === 0 ? size % 256 : size, 7);
      const whole = join(Buffer.from(forms[form](size)), body);
      const packets = [{ tag: 2, body }];
      expect(splitPackets(join(whole, Buffer.from('\r\n')))).toEqual({ packets, damagedAt: null });
      const part = whole.subarray(0, 1 + (cut % (whole.length - 1)));
      expect(splitPackets(join(whole, part))).toEqual({ packets, damagedAt: whole.length });
    });
    fc.assert(property, { numRuns: 50 });
  });
});
