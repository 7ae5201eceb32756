/* From an address and the environment to a bucket's URL. Nothing here sends a request. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeKey } from '../../src/publish/storage/s3/client.js';
import { bucketSettings } from '../../src/publish/storage/s3/settings.js';

const KEYS = { AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'hunter2' };

test.each([
  [
    's3://fleet/a/b/',
    {},
    { url: 'https://fleet.s3.us-east-1.amazonaws.com', prefix: 'a/b/', location: 's3://fleet/a/b' },
  ],
  ['s3://a.b', { AWS_DEFAULT_REGION: 'eu-west-1' }, { url: 'https://s3.eu-west-1.amazonaws.com/a.b', prefix: '' }],
  ['S3://fleet/', { AWS_REGION: 'auto', AWS_DEFAULT_REGION: 'other' }, { region: 'auto', prefix: '' }],
  ['s3://fleet', { AWS_ENDPOINT_URL: 'http://127.0.0.1:9000/s3/' }, { url: 'http://127.0.0.1:9000/s3/fleet' }],
  [
    's3://fleet',
    { AWS_ENDPOINT_URL: 'https://a.example', AWS_ENDPOINT_URL_S3: ' "https://b.example"\r\n' },
    { url: 'https://b.example/fleet' },
  ],
  [
    's3://fleet',
    { AWS_SECRET_ACCESS_KEY: "'hunter2'\n", AWS_SESSION_TOKEN: '' },
    { credentials: { accessKeyId: 'id', secretAccessKey: 'hunter2', sessionToken: undefined } },
  ],
])('%s with %j', (address, variables, expected) => {
  expect(bucketSettings(address, { ...KEYS, ...variables })).toMatchObject(expected);
});

test.each([
  ['s3://', {}, /does not name a bucket/],
  ['s3:/fleet', {}, /does not name a bucket/],
  ['s3://id:hunter2@fleet/repo', {}, /does not name a bucket/],
  ['s3://fleet//repo', {}, /a part that is empty/],
  ['s3://fleet/a/../b', {}, /a part that is empty/],
  ['s3://fleet', { AWS_ACCESS_KEY_ID: undefined }, /AWS_ACCESS_KEY_ID is empty or not set.*no profile or metadata/],
  ['s3://fleet', { AWS_SECRET_ACCESS_KEY: 'hunter2\nmore' }, /has a line break/],
  ['s3://fleet', { AWS_ENDPOINT_URL: '' }, /AWS_ENDPOINT_URL is empty/],
  ['s3://fleet', { AWS_ENDPOINT_URL: 'https://id:hunter2@a.example' }, /more than a server and a path/],
  ['s3://fleet', { AWS_ENDPOINT_URL: 'id:hunter2@a.example' }, /AWS_ENDPOINT_URL/],
  ['s3://fleet', { AWS_REGION: 'a.example/' }, /not the name of a region/],
])('%s with %j is refused, and no secret is quoted', (address, variables, message) => {
  const settle = () => bucketSettings(address, { ...KEYS, ...variables });
  expect(settle).toThrow(message);
  expect(settle).toThrow(expect.objectContaining({ code: 'USAGE', message: expect.not.stringContaining('hunter2') }));
});

test('a key goes into a URL with nothing that a store could read in two ways', () => {
  const property = fc.property(fc.oneof(fc.string(), fc.string({ unit: 'grapheme' })), (key) => {
    expect(encodeKey(key)).toMatch(/^([\w.~/-]|%[\dA-F]{2})*$/);
    expect(decodeURIComponent(encodeKey(key))).toBe(key);
  });
  fc.assert(property);
});
