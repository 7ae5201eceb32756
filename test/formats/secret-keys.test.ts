import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseEd25519SecretKey } from '../../src/formats/config/secret-keys.js';
import { expectTypedErrors } from '../support/damage.js';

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

const encrypted = privateKey.export({ format: 'pem', type: 'pkcs8', cipher: 'aes-256-cbc', passphrase: ' open up' });

test('a key is read whatever a form, an editor or a file of variables has done to it', () => {
  const lineEnds = fc.constantFrom('\n', '\r\n', '\n\n', ' \n  ', '\\n', ' ', '');
  const wrappers = fc.constantFrom(
    (text) => text,
    (text) => `"${text}"`,
    (text) => `'${text}'\n`,
    (text) => `\ufeff${text}`,
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    (text) => Buffer.from(text).toString('base64'),
  );
  const keys = fc.constantFrom(pem(privateKey), encrypted, `${libostreeForm}\n`);
  const property = fc.property(keys, lineEnds, wrappers, (text, lineEnd, wrap) => {
    const key = parseEd25519SecretKey(Buffer.from(wrap(text.replaceAll('\n', lineEnd))), ' open up');
    expect(key.equals(privateKey)).toBe(true);
  });
  fc.assert(property, { numRuns: 300 });
});

test('an encrypted key says whether its passphrase is missing or wrong', () => {
  expect(() => parseEd25519SecretKey(Buffer.from(encrypted))).toThrow(/it is encrypted/);
  expect(() => parseEd25519SecretKey(Buffer.from(encrypted), 'open up')).toThrow(/passphrase does not decrypt it/);
});

test('a damaged key gives a typed error', () => {
  for (const text of [pem(privateKey), libostreeForm, privateKey.export({ format: 'der', type: 'pkcs8' })])
    expectTypedErrors(Buffer.from(text), parseEd25519SecretKey);
});
