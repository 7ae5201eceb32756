export {
  addRemote,
  applyDelta,
  bless,
  cacheLookup,
  cacheStats,
  checkForUpdates,
  checkout,
  commitDirectory,
  commitRevision,
  commitTarball,
  compactCache,
  deploy,
  diff,
  diskUsage,
  dropChanges,
  fsck,
  gc,
  generateDelta,
  getImage,
  history,
  imageFromDirectory,
  imageFromDump,
  importRemoteKeys,
  initRepository,
  listChanges,
  listDeltas,
  listFiles,
  listRefs,
  listRemoteRefs,
  log,
  mount,
  openRepository,
  pin,
  planPull,
  prepareBoot,
  promote,
  publish,
  pull,
  readCommitMetadata,
  readFile,
  releaseBoot,
  removeRemote,
  repair,
  revParse,
  rollback,
  setRemoteUrl,
  showCommit,
  showDelta,
  showRemote,
  status,
  syncEtc,
  tag,
  unmount,
  unpin,
  untag,
  updateCache,
  why,
} from './api/functions.js';
export type { LocalChanges } from './boot/changes.js';
export type { DeployResult } from './boot/deploy.js';
export type { EtcSync } from './boot/late-changes.js';
export type { BootOptions } from './boot/machine.js';
export type { DeployOptions } from './boot/plan.js';
export type { PreparedBoot } from './boot/prepare-boot.js';
export type { DeploymentStatus, Status } from './boot/status.js';
export type { Blessing } from './boot/versions.js';
export type { CommitOptions, CommitResult, CommitTarballOptions } from './commit/commit.js';
export type { Tarball } from './commit/tarball-input.js';
export { CfstoreError, type ErrorCode } from './errors.js';
export type { DeltaName } from './formats/delta/names.js';
export type { PlainValue } from './formats/gvariant/plain.js';
export type { Algorithm, Checksum, VerityDigest } from './formats/ids.js';
export type { Part } from './formats/ostree/partial-commit.js';
export type { Engine, Signer } from './formats/ostree/signatures.js';
export { computeVerityDigest } from './formats/verity.js';
export type { Conflict } from './image/changes/carry.js';
export type { CheckoutOptions, CheckoutResult } from './image/checkout.js';
export { type DumpOptions, dumpImage, listImageObjects } from './image/dumps.js';
export type { DirectoryImageOptions } from './image/from-directory.js';
export type { CommitImage, Image, ImageOptions, Layout } from './image/images.js';
export type { MountOptions, MountResult } from './mount/mount.js';
export type { UnmountOptions } from './mount/unmount.js';
export type { MessageEvent, OperationEvent, OperationOptions, ProgressEvent } from './operation.js';
export type { KeySource, OutsideSigner } from './options/kinds.js';
export type { GeneratedDelta, GenerateOptions } from './publish/delta/generate.js';
export type { PromoteOptions, PublishOptions, PublishResult } from './publish/publish.js';
export type { SigningOptions } from './publish/signing.js';
export type { ApplyDeltaOptions } from './pull/apply-delta.js';
export type { PlannedDelta, PullPlan } from './pull/plan.js';
export type { PullOptions } from './pull/pull.js';
export type { RepairOptions, RepairResult } from './pull/repair.js';
export {
  type OfferedCommit,
  PartialPullError,
  type PlannedCommit,
  type PulledCommit,
  type PullFailure,
  type PullReport,
  type PullResult,
  type TargetReport,
} from './pull/report.js';
export type { DeltaInfo, InspectOptions } from './pull/routes/delta/inspect.js';
export type { KeyOptions, RemoteOptions, TrustOptions } from './remote/config/options.js';
export { type AddRemoteOptions, listRemotes, type RemoteInfo, type SetUrlOptions } from './remote/operations.js';
export type { NetworkOptions } from './remote/transport/network.js';
export type { Change, Diff, Difference } from './store/browse/diff.js';
export type { FileInfo, Listing, ListOptions } from './store/browse/list.js';
export type { Log, LogOptions } from './store/browse/log.js';
export type { CommitInfo, MetadataReadOptions } from './store/browse/show.js';
export type { CacheHit, CacheStats, CacheUpdate } from './store/cache/operations.js';
export type { Affected, Problem } from './store/fsck/findings.js';
export type { FsckOptions, FsckResult } from './store/fsck/fsck.js';
export type { GcOptions, GcResult } from './store/gc/gc.js';
export type { DiskUsage, ObjectUse, RefUsage } from './store/gc/usage.js';
export type { InitOptions, InitResult } from './store/init.js';
export type { Progress as OnDemandProgress } from './store/pending.js';
export type { EndOfLife } from './store/refs/end-of-life.js';
export type { History, HistoryEntry, Rollback } from './store/refs/history.js';
export type { Ref } from './store/refs/refs.js';
export { defaultRepositoryPath, type Repository } from './store/repository.js';
export type { BootStatus, KeptCommit, MountStatus, PendingStatus, RefStatus } from './store/status.js';
export type { InterruptedPull } from './store/write/staging.js';
