/* The XML of S3's requests and answers: listings, errors, deletions and multipart uploads. */
import { parseXml, XmlElement } from '@rgrove/parse-xml';
import { malformed } from '../errors.js';

export interface ListedKey {
  key: string;
  size: number;
  etag: string | null;
  /** Unix milliseconds. */
  modified: number;
}

export interface S3Failure {
  code: string;
  message: string;
}

function parseRoot(bytes: Buffer): XmlElement | null {
  try {
    // A slow answer is kept alive with white space, which may come before the declaration.
    return parseXml(bytes.toString().trimStart()).root;
  } catch {
    return null;
  }
}

function expectRoot(bytes: Buffer, name: string): XmlElement {
  const root = parseRoot(bytes);
  if (root?.name !== name) throw malformed(`it is not the XML of a ${name}`);
  return root;
}

function childrenOf({ children }: XmlElement, name: string): XmlElement[] {
  return children.filter((child): child is XmlElement => child instanceof XmlElement && child.name === name);
}

function textOf(parent: XmlElement, name: string): string {
  return childrenOf(parent, name)[0]?.text ?? '';
}

function failureIn(element: XmlElement): S3Failure {
  return { code: textOf(element, 'Code'), message: textOf(element, 'Message') };
}

/** Null unless it is an error. Its other fields are dropped, since they may echo the request's credentials. */
export function parseFailure(bytes: Buffer): S3Failure | null {
  const root = parseRoot(bytes);
  return root?.name === 'Error' ? failureIn(root) : null;
}

/** In a URL-encoded listing S3 writes a space as `+`, and a plus as `%2B`. */
function decodeKey(text: string): string {
  try {
    return decodeURIComponent(text.replaceAll('+', ' '));
  } catch {
    throw malformed('a key in it is not URL-encoded');
  }
}

/** One page of ListObjectsV2. `next` is the token for the page after, and is never URL-encoded. */
export function parseListing(bytes: Buffer): { keys: ListedKey[]; next: string | null } {
  const root = expectRoot(bytes, 'ListBucketResult');
  const isEncoded = textOf(root, 'EncodingType') === 'url';
  const keys = childrenOf(root, 'Contents').map((item): ListedKey => {
    const [key, size, modified] = [textOf(item, 'Key'), textOf(item, 'Size'), Date.parse(textOf(item, 'LastModified'))];
    if (key === '' || !/^\d{1,15}$/.test(size) || Number.isNaN(modified))
      throw malformed('an entry of it lacks a key, a size or a time');
    return { key: isEncoded ? decodeKey(key) : key, size: Number(size), etag: textOf(item, 'ETag') || null, modified };
  });
  const [truncated, next] = [textOf(root, 'IsTruncated'), textOf(root, 'NextContinuationToken')];
  if (truncated === 'false') return { keys, next: null };
  if (truncated !== 'true' || next === '') throw malformed('it says neither that it is complete nor how to go on');
  return { keys, next };
}

export function parseUploadId(bytes: Buffer): string {
  const id = textOf(expectRoot(bytes, 'InitiateMultipartUploadResult'), 'UploadId');
  if (id === '') throw malformed('it has no UploadId');
  return id;
}

/** The ETag of what a copy or a multipart upload has made. Both can fail after they have sent the status 200. */
export function parseMadeObject(bytes: Buffer, root: 'CopyObjectResult' | 'CompleteMultipartUploadResult'): string {
  return textOf(expectRoot(bytes, root), 'ETag');
}

/** The keys that DeleteObjects did not delete. */
export function parseDeletion(bytes: Buffer): S3Failure[] {
  return childrenOf(expectRoot(bytes, 'DeleteResult'), 'Error').map(failureIn);
}

function element(name: string, text: string): string {
  return `<${name}>${text.replace(/[&<>\r\n]/g, (character) => `&#${character.charCodeAt(0)};`)}</${name}>`;
}

export function encodeDeletion(keys: readonly string[]): Buffer {
  const objects = keys.map((key) => `<Object>${element('Key', key)}</Object>`);
  return Buffer.from(`<Delete><Quiet>true</Quiet>${objects.join('')}</Delete>`);
}

export function encodeCompletion(etags: readonly string[]): Buffer {
  const parts = etags.map(
    (etag, index) => `<Part><PartNumber>${index + 1}</PartNumber>${element('ETag', etag)}</Part>`,
  );
  return Buffer.from(`<CompleteMultipartUpload>${parts.join('')}</CompleteMultipartUpload>`);
}
