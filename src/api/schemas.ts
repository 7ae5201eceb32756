/* The options of each function. The compiler holds these to the declared ones. */
import type { BootOptions } from '../boot/machine.js';
import type { DeployOptions } from '../boot/plan.js';
import type { CheckoutOptions } from '../image/checkout.js';
import type { DumpOptions } from '../image/dumps.js';
import type { DirectoryImageOptions } from '../image/from-directory.js';
import type { ImageOptions } from '../image/images.js';
import type { MountOptions } from '../mount/mount.js';
import type { UnmountOptions } from '../mount/unmount.js';
import type { OperationOptions } from '../operation.js';
import type { CommitOptions, CommitTarballOptions } from '../publish/commit.js';
import type { GenerateOptions } from '../publish/delta/generate.js';
import type { DestinationOptions, PromoteOptions, PublishOptions } from '../publish/publish.js';
import type { SigningOptions } from '../publish/signing.js';
import type { ApplyDeltaOptions } from '../pull/apply-delta.js';
import type { RepairOptions } from '../pull/repair.js';
import type { PullOptions } from '../pull/request.js';
import type { InspectOptions } from '../pull/routes/delta/inspect.js';
import type { KeyOptions, TrustOptions } from '../remote/config/options.js';
import type { AddRemoteOptions, SetUrlOptions } from '../remote/operations.js';
import type { ListOptions } from '../store/browse/list.js';
import type { LogOptions } from '../store/browse/log.js';
import type { MetadataReadOptions } from '../store/browse/show.js';
import type { FsckOptions } from '../store/fsck/fsck.js';
import type { GcOptions } from '../store/gc/gc.js';
import type { InitOptions } from '../store/init.js';
import type { Schema } from './options.js';

interface OptionsOf {
  operation: OperationOptions;
  addRemote: AddRemoteOptions;
  applyDelta: ApplyDeltaOptions;
  boot: BootOptions;
  checkout: CheckoutOptions;
  commit: CommitOptions;
  commitTarball: CommitTarballOptions;
  deploy: DeployOptions;
  directoryImage: DirectoryImageOptions;
  dump: DumpOptions;
  fsck: FsckOptions;
  gc: GcOptions;
  generateDelta: GenerateOptions;
  image: ImageOptions;
  importKeys: KeyOptions & OperationOptions;
  init: InitOptions;
  inspect: InspectOptions;
  list: ListOptions;
  listRemoteRefs: InspectOptions & TrustOptions;
  log: LogOptions;
  metadata: MetadataReadOptions;
  mount: MountOptions;
  promote: PromoteOptions;
  publish: PublishOptions;
  pull: PullOptions;
  repair: RepairOptions;
  setUrl: SetUrlOptions;
  unmount: UnmountOptions;
}

const operation: Schema<OperationOptions> = { signal: 'signal', onEvent: 'function', lockTimeout: 'number' };
const keys: Schema<KeyOptions> = { gpgKey: 'keys', ed25519Key: 'keys', spkiKey: 'keys', revokedKey: 'keys' };
const trust: Schema<TrustOptions> = { ...keys, verify: 'switch', verifySummary: 'flag', collectionId: 'text' };
const signing: Schema<SigningOptions> = {
  gpgSign: 'texts',
  gpgHomedir: 'text',
  gpgSecretKey: 'keys',
  ed25519Sign: 'keys',
  ed25519Signer: 'objects',
  passphrase: 'text',
};
const destination: Schema<DestinationOptions> = {
  ...operation,
  ...signing,
  sign: 'switch',
  allowLockout: 'flag',
  deltas: 'texts',
  bags: 'switch',
  dryRun: 'flag',
  leaseTime: 'number',
};
const dump: Schema<DumpOptions> = { formatVersion: [0, 1] };
const inspect: Schema<InspectOptions> = {
  ...operation,
  contentUrl: 'text',
  caFile: 'text',
  clientCert: 'text',
  clientKey: 'text',
  header: 'texts',
  proxy: 'text',
  http2: 'switch',
  concurrency: 'number',
  retryTime: 'number',
  retries: 'number',
  timeout: 'number',
  limitRate: 'number',
};
const commit: Schema<CommitOptions> = {
  ...operation,
  ref: 'text',
  subject: 'text',
  body: 'text',
  metadata: 'pairs',
  timestamp: 'number',
  parent: 'text',
  bindRef: 'texts',
  bindings: 'switch',
  collectionId: 'text',
  composefsDigest: 'flag',
  ownerUid: 'number',
  ownerGid: 'number',
  xattrs: 'switch',
  skipSpecial: 'flag',
};

export const SCHEMAS: { [Name in keyof OptionsOf]: Schema<OptionsOf[Name]> } = {
  operation,
  addRemote: { ...inspect, ...trust, force: 'flag', ifNotExists: 'flag' },
  applyDelta: { ...operation, ...trust, reserve: 'size', as: 'text', remote: 'text', allowDowngrade: 'flag' },
  boot: { ...operation, boot: 'text' },
  checkout: { ...operation, userMode: 'flag', subpath: 'text' },
  commit,
  commitTarball: { ...commit, reserve: 'size' },
  deploy: {
    ...operation,
    boot: 'text',
    karg: 'texts',
    dropKarg: 'texts',
    tries: 'number',
    loader: ['bls', 'extlinux'],
    force: 'flag',
    skipFailed: 'flag',
    dryRun: 'flag',
  },
  directoryImage: {
    ...operation,
    ...dump,
    digestStore: 'text',
    useEpoch: 'flag',
    skipDevices: 'flag',
    skipXattrs: 'flag',
    userXattrs: 'flag',
  },
  dump,
  fsck: { ...operation, quick: 'flag' },
  gc: { ...operation, dryRun: 'flag', keep: 'number', stagingHours: 'number' },
  generateDelta: { ...operation, ...signing, from: 'text', to: 'text' },
  image: { ...operation, layout: ['store', 'ostree'] },
  importKeys: { ...operation, ...keys },
  init: { algorithm: ['sha256', 'sha512'], verity: ['auto', 'require', 'off'] },
  inspect,
  list: { ...operation, path: 'text', recursive: 'flag' },
  listRemoteRefs: { ...inspect, ...trust },
  log: { ...operation, maxCount: 'number' },
  metadata: { ...operation, byteswap: 'switch' },
  mount: {
    ...operation,
    upperdir: 'text',
    workdir: 'text',
    requireVerity: 'switch',
    replace: 'flag',
    options: 'texts',
    fuse: 'switch',
  },
  promote: { ...destination, ...keys, bindRef: 'texts' },
  publish: {
    ...destination,
    all: 'flag',
    continueHistory: 'flag',
    alias: 'pairs',
    withdraw: 'texts',
    withdrawMissing: 'flag',
    metadata: 'pairs',
    removeMetadata: 'texts',
    extraDeltas: 'objects',
    prune: 'flag',
    keep: 'number',
    grace: 'number',
  },
  pull: {
    ...inspect,
    ...trust,
    reserve: 'size',
    all: 'flag',
    prune: 'flag',
    as: 'text',
    subpath: 'texts',
    depth: 'number',
    allowDowngrade: 'flag',
    allowAlias: 'flag',
    deltas: 'switch',
    requireDeltas: 'flag',
    bags: 'switch',
  },
  repair: { ...inspect, reserve: 'size', quick: 'flag', from: 'text' },
  setUrl: { ...operation, contentUrl: 'text', verify: 'switch' },
  unmount: { lazy: 'flag' },
};

/** How to reach and trust a source. A program may well keep these in one object, and pass that to every function. */
export const SHARED_OPTIONS: object = {
  ...inspect,
  ...trust,
  reserve: 'size',
  allowDowngrade: 'flag',
  allowAlias: 'flag',
};

export const ALL_OPTIONS: ReadonlySet<string> = new Set(Object.values(SCHEMAS).flatMap(Object.keys));
