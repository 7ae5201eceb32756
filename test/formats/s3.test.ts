import { parseXml } from '@rgrove/parse-xml';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  encodeCompletion,
  encodeDeletion,
  parseDeletion,
  parseFailure,
  parseListing,
  parseMadeObject,
  parseUploadId,
} from '../../src/formats/s3.js';
import { expectTypedErrors } from '../support/damage.js';

const TIME = '2026-01-02T03:04:05.000Z';
const names = fc.string({ unit: fc.constantFrom(...'ab/ +%&<>\'"é𝄞\r\n'), minLength: 1 });
const xml = (root, inner) =>
  Buffer.from(`<?xml version="1.0"?>\n<${root} xmlns="http://s3.amazonaws.com/doc/2006-03-01/">${inner}</${root}>`);
const contents = (key, size = 1) =>
  `<Contents><Key>${key}</Key><LastModified>${TIME}</LastModified><ETag>&quot;e&quot;</ETag><Size>${size}</Size></Contents>`;
const listing = (inner) => xml('ListBucketResult', inner);
const COMPLETE = '<IsTruncated>false</IsTruncated>';

test('a listing gives back its keys, whether the store encodes them or not', () => {
  const forms = [
    ['<EncodingType>url</EncodingType>', encodeURIComponent],
    ['<EncodingType>url</EncodingType>', (key) => encodeURIComponent(key).replaceAll('%20', '+')],
    ['', (key) => key.replace(/[&<>\r]/g, (mark) => `&#${mark.charCodeAt(0)};`)],
  ];
  const files = fc.array(fc.tuple(names, fc.nat()));
  const property = fc.property(files, fc.constantFrom(...forms), (list, [declaration, encode]) => {
    const items = list.map(([key, size]) => contents(encode(key), size)).join('');
    expect(parseListing(listing(declaration + COMPLETE + items))).toEqual({
      keys: list.map(([key, size]) => ({ key, size, etag: '"e"', modified: Date.parse(TIME) })),
      next: null,
    });
  });
  fc.assert(property);
});

test('an empty page may have a next, whose token is taken as it is', () => {
  const page = '<EncodingType>url</EncodingType><IsTruncated>true</IsTruncated>';
  expect(parseListing(listing(`${page}<NextContinuationToken>a+b%2F=</NextContinuationToken>`))).toEqual({
    keys: [],
    next: 'a+b%2F=',
  });
});

test.each([
  ['no word of being complete', listing(contents('a'))],
  ['more to come and no token', listing('<IsTruncated>true</IsTruncated>')],
  ['a size that is none', listing(COMPLETE + contents('a', -1))],
  ["a proxy's page", Buffer.from('<html><body>Sign in</body></html>')],
  ['nothing in it', Buffer.alloc(0)],
])('a listing with %s is not taken for a short one', (_, bytes) => {
  expect(() => parseListing(bytes)).toThrow(expect.objectContaining({ code: 'MALFORMED' }));
});

test('an error is found after the white space that kept its answer alive, and only its code and message are kept', () => {
  const error = '<Error><Code>InternalError</Code><Message>Again</Message><Token-0>secret</Token-0></Error>';
  const bytes = Buffer.from(` \n <?xml version="1.0"?>${error}`);
  expect(parseFailure(bytes)).toEqual({ code: 'InternalError', message: 'Again' });
  expect(() => parseMadeObject(bytes, 'CopyObjectResult')).toThrow(/not the XML/);
  expect(parseDeletion(xml('DeleteResult', error))).toEqual([{ code: 'InternalError', message: 'Again' }]);
  expect(parseFailure(listing(COMPLETE))).toBeNull();
});

test('keys and ETags reach the store as they are', () => {
  const lastTexts = (bytes) =>
    parseXml(bytes.toString()).root.children.flatMap((item) =>
      item.name === 'Quiet' ? [] : item.children.at(-1).text,
    );
  const property = fc.property(fc.array(names), (list) => {
    for (const encode of [encodeDeletion, encodeCompletion]) expect(lastTexts(encode(list))).toEqual(list);
  });
  fc.assert(property);
});

test('damaged answers give typed errors', () => {
  expectTypedErrors(listing(`<EncodingType>url</EncodingType>${COMPLETE}${contents('a%2Bb%C3%A9')}`), parseListing);
  expectTypedErrors(xml('InitiateMultipartUploadResult', '<UploadId>id</UploadId>'), parseUploadId);
  expectTypedErrors(xml('DeleteResult', '<Error><Code>AccessDenied</Code></Error>'), parseDeletion);
  expectTypedErrors(xml('CopyObjectResult', '<ETag>e</ETag>'), (bytes) => parseMadeObject(bytes, 'CopyObjectResult'));
});
