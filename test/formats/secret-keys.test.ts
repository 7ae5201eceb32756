import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { parseEd25519SecretKey } from '../../src/formats/config/public-keys.js';

const { privateKey, publicKey } = generateKeyPairSync('ed25519');
const pem = (key) => key.export({ format: 'pem', type: 'pkcs8' });
const { d, x } = privateKey.export({ format: 'jwk' });
const libostreeForm = Buffer.concat([d, x].map((half) => Buffer.from(half, 'base64url'))).toString('base64');

test.each([
  ['PEM', pem(privateKey)],
  ["libostree's form", `${libostreeForm}\n`],
  ["libostree's form with a comment and CRLF", `# The release key\r\n${libostreeForm}\r\n`],
])('an ed25519 secret key is read from %s', (_, text) => {
  expect(createPublicKey(parseEd25519SecretKey(Buffer.from(text))).equals(publicKey)).toBe(true);
});

test.each([
  ['another kind of key', pem(generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey)],
  ['the public key', publicKey.export({ format: 'pem', type: 'spki' })],
  ['the seed alone', Buffer.from(d, 'base64url').toString('base64')],
  ['an empty file', ''],
])('%s is refused, in a message that quotes none of it', (_, text) => {
  expect(() => parseEd25519SecretKey(Buffer.from(text))).toThrow(
    /^it is not an ed25519 secret key: neither PEM, nor 64 bytes in base64\.?$/,
  );
});
