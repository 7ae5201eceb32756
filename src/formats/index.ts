/* `cfstore/formats`: the formats that are of use without a repository. */
export { CfstoreError, type ErrorCode } from '../errors.js';
export { type ByteString, byteString, decodeUtf8, encodeUtf8, toBuffer } from './bytes.js';
export { formatDumpLine, parseDump } from './erofs/dump.js';
export { type ImageHeader, type ImageItem, imageObjects, parseImageHeader, readImage } from './erofs/reader.js';
export { createNode, type ImageEntry, type ImageNode } from './erofs/tree.js';
export { writeImage } from './erofs/writer.js';
export * as gvariant from './gvariant/codecs.js';
export { type Algorithm, type Checksum, checksumOf, isChecksum, isDigest, type VerityDigest } from './ids.js';
export type { Attributes, Xattr } from './inode.js';
export { ObjectMap } from './repository/object-map.js';
export { encodeObjectMap, mergeObjectMaps } from './repository/object-map-writer.js';
export {
  encodeSplitstream,
  inlineBody,
  inlineContent,
  parseSplitstream,
  type Splitstream,
} from './repository/splitstream.js';
export type { StoredObject } from './repository/stored-object.js';
export { computeVerityDigest } from './verity.js';
