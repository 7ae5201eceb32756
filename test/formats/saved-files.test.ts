/* Keys, mirror lists and metalinks, as people save them. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CfstoreError } from '../../src/errors.js';
import { formatKeyFile, parseKeyFile } from '../../src/formats/config/keyfile.js';
import { parseMetalink, parseMirrorList } from '../../src/formats/config/mirror-lists.js';
import { parseGpgKeyFile, parsePublicKeys, publicKeyDer } from '../../src/formats/config/public-keys.js';
import { damagedCopies, expectTypedErrors } from '../support/damage.js';
import { unpackSigned } from '../support/signed.js';

const key = (name) => readFileSync(join(unpackSigned(), 'keys', name));
const savedForms = (text) =>
  [
    `\ufeff${text}`,
    text.replaceAll('\n', '\r\n'),
    `\n\n${text.replaceAll('\n', '  \n\n  ')}`,
    text.trim(),
    Buffer.from(`\ufeff${text}`, 'utf16le'),
  ].map((form) => Buffer.from(form));
const typedOrFine = (bytes, parse) =>
  fc.assert(
    fc.asyncProperty(damagedCopies(bytes), (copy) =>
      parse(copy).then(Boolean, (error) => error instanceof CfstoreError),
    ),
  );

const METALINK = `<?xml version="1.0" encoding="utf-8"?>
<metalink version="3.0" xmlns="http://www.metalinker.org/"><files><file name="summary"><size>5</size>
<verification><hash type="md5">00</hash><hash type="sha256">AB</hash></verification>
<resources><url protocol="rsync">rsync://a/summary</url><url protocol="https">https://b/x/summary?t=1&amp;u=2</url></resources>
</file></files></metalink>
`;

test.each([
  ['gpg.asc', parseGpgKeyFile],
  ['ed25519.pub', (bytes) => parsePublicKeys(bytes).map(publicKeyDer)],
  ['spki.pem', (bytes) => parsePublicKeys(bytes).map(publicKeyDer)],
])('%s gives the same key however it was saved, and typed errors when damaged', (name, parse) => {
  const expected = parse(key(name));
  expect(expected.length).toBe(1);
  for (const form of savedForms(key(name).toString())) expect(parse(form)).toEqual(expected);
  expectTypedErrors(key(name), parse);
});

test('an armoured keyring holds the bytes of the binary one', () => {
  expect(parseGpgKeyFile(Buffer.from(`Our key:\n${key('gpg.asc')}\n${key('gpg.asc')}`))).toEqual([
    key('gpg.pub'),
    key('gpg.pub'),
  ]);
});

test.each([
  [parsePublicKeys, Buffer.alloc(64, 1).toString('base64'), /line 1 is a private key/],
  [parsePublicKeys, '-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----', /private key/],
  [parsePublicKeys, '# ours\n\nssh-ed25519 AAAA me', /line 3 is not a public key/],
  [parseGpgKeyFile, '-----BEGIN PGP PUBLIC KEY BLOCK-----\n\nAAAA', /no END line/],
  [parseGpgKeyFile, '<html>Not found</html>', /no OpenPGP public key/],
])('the wrong kind of key file is named for what it is (%#)', (parse, text, message) => {
  expect(() => parse(Buffer.from(text))).toThrow(message);
});

test('a mirror list gives its http URLs however it was saved', () => {
  const text = '# mirrors\nhttp://a/x\nftp://b/\nfile:///etc\nhttps://c/y # fast\nhttp://a/x\n';
  for (const form of savedForms(text)) expect(parseMirrorList(form).map(String)).toEqual(['http://a/x', 'https://c/y']);
  expectTypedErrors(Buffer.from('http://a/x\n'), parseMirrorList);
});

test('a metalink gives its repositories and its hash however it was saved', async () => {
  for (const form of savedForms(METALINK)) {
    const { mirrors, hash } = await parseMetalink(form);
    expect([mirrors.map(String), hash]).toEqual([['https://b/x/?t=1&u=2'], { algorithm: 'sha256', hex: 'ab' }]);
  }
  await typedOrFine(Buffer.from(METALINK), parseMetalink);
  await expect(parseMetalink(Buffer.from('<a>'.repeat(100_000)))).rejects.toThrow(CfstoreError);
});

test('any value survives a key file', () => {
  const value = fc.string({ unit: fc.constantFrom('a', ' ', '\\', '\n', '\r', '\t', 's', '=', '#', '[', 'é') });
  const property = fc.property(value, (text) => {
    const group = new Map([['key', text]]);
    expect(parseKeyFile(Buffer.from(formatKeyFile('g', group))).get('g')).toEqual(group);
  });
  fc.assert(property, { numRuns: 500 });
});
