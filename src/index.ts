export { CfstoreError, type ErrorCode } from './errors.js';
export type { Algorithm, Checksum, VerityDigest } from './formats/ids.js';
export { computeVerityDigest } from './formats/verity.js';
export { type DumpOptions, dumpImage, imageFromDump } from './image/dumps.js';
export { type CommitImage, getImage, type Image, type ImageOptions, type Layout } from './image/images.js';
export { type MountOptions, type MountResult, mount, unmount } from './image/mount.js';
export type { MessageEvent, OperationEvent, OperationOptions, ProgressEvent } from './operation.js';
export { type PulledCommit, type PulledTarget, type PullOptions, type PullResult, pull } from './pull/pull.js';
export {
  type CacheHit,
  type CacheStats,
  type CacheUpdate,
  cacheLookup,
  cacheStats,
  compactCache,
  updateCache,
} from './store/cache/operations.js';
export type { Affected, Problem } from './store/fsck/findings.js';
export { type FsckResult, fsck } from './store/fsck/fsck.js';
export { type GcOptions, type GcResult, gc } from './store/gc.js';
export { type InitOptions, type InitResult, initRepository } from './store/init.js';
export { listRefs, type Ref, tag, untag } from './store/refs.js';
export { defaultRepositoryPath, openRepository, type Repository } from './store/repository.js';
export { revParse } from './store/revisions.js';
