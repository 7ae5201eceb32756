export { CfstoreError, type ErrorCode } from './errors.js';
export type { DeltaName } from './formats/delta/names.js';
export type { Algorithm, Checksum, VerityDigest } from './formats/ids.js';
export type { EndOfLife } from './formats/ostree/commit.js';
export type { Engine, Signer } from './formats/ostree/signatures.js';
export { computeVerityDigest } from './formats/verity.js';
export { type PreparedBoot, prepareBoot, releaseBoot } from './image/boot/prepare-boot.js';
export { type CheckoutOptions, type CheckoutResult, checkout } from './image/checkout.js';
export { type DumpOptions, dumpImage, imageFromDump } from './image/dumps.js';
export { type CommitImage, getImage, type Image, type ImageOptions, type Layout } from './image/images.js';
export { type MountOptions, type MountResult, mount } from './image/mount/mount.js';
export { type UnmountOptions, unmount } from './image/mount/unmount.js';
export type { MessageEvent, OperationEvent, OperationOptions, ProgressEvent } from './operation.js';
export type { Tarball } from './publish/commit/tarball-input.js';
export {
  type CommitOptions,
  type CommitResult,
  type CommitTarballOptions,
  commitDirectory,
  commitTarball,
} from './publish/commit.js';
export { type GeneratedDelta, type GenerateOptions, generateDelta } from './publish/delta/generate.js';
export { type PublishOptions, type PublishResult, publish } from './publish/publish.js';
export type { SigningOptions } from './publish/signing.js';
export { type ApplyDeltaOptions, applyDelta } from './pull/apply-delta.js';
export type { PlannedDelta, PullPlan } from './pull/plan.js';
export { type PullOptions, planPull, pull } from './pull/pull.js';
export { type RepairOptions, type RepairResult, repair } from './pull/repair.js';
export type { PlannedCommit, PulledCommit, PullReport, PullResult, TargetReport } from './pull/report.js';
export { type DeltaInfo, type InspectOptions, listDeltas, showDelta } from './pull/routes/delta/inspect.js';
export type { KeyOptions, RemoteOptions, TrustOptions } from './remote/config/options.js';
export {
  type AddRemoteOptions,
  addRemote,
  importRemoteKeys,
  listRemoteRefs,
  listRemotes,
  type RemoteInfo,
  removeRemote,
  showRemote,
} from './remote/operations.js';
export type { NetworkOptions } from './remote/transport/network.js';
export { readFile } from './store/browse/contents.js';
export { type Change, type Diff, type Difference, diff } from './store/browse/diff.js';
export { type FileInfo, type Listing, type ListOptions, listFiles } from './store/browse/list.js';
export { type Log, type LogOptions, log } from './store/browse/log.js';
export { type CommitInfo, showCommit } from './store/browse/show.js';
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
export { type FsckOptions, type FsckResult, fsck } from './store/fsck/fsck.js';
export { type GcOptions, type GcResult, gc } from './store/gc/gc.js';
export { type DiskUsage, diskUsage, type ObjectUse, type RefUsage, why } from './store/gc/usage.js';
export { type InitOptions, type InitResult, initRepository } from './store/init.js';
export { type History, type HistoryEntry, history, type Rollback, rollback } from './store/refs/history.js';
export { listRefs, type Ref, tag, untag } from './store/refs/refs.js';
export { revParse } from './store/refs/revisions.js';
export { defaultRepositoryPath, openRepository, type Repository } from './store/repository.js';
export {
  type BootStatus,
  type KeptCommit,
  type MountStatus,
  type RefStatus,
  type Status,
  status,
} from './store/status.js';
export type { InterruptedPull } from './store/write/staging.js';
