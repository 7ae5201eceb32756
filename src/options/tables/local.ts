/* The options of what works on this machine alone: the store, its images, mounts and boots. */

// biome-ignore format: one row for each option
export const LOCAL = {
  none: {},
  locking: { rows: {
    /** By default there is no limit. One that has run out already does not wait. */
    lockTimeout: { kind: 'seconds', min: -1e9, value: 'seconds', help: "give up if the repository's lock is not free by then" },
  } },
  operation: { includesUnlisted: ['locking'], rows: {
    /** Stops the operation, which then rejects with the signal's reason. No ref is left half changed. */
    signal: { kind: 'signal' },
    onEvent: { kind: 'listener' },
  } },
  memory: { rows: {
    memory: { kind: 'size', value: 'amount', help: 'the memory to fit in, such as 128MiB (default: $CFSTORE_MEMORY, else what is free)' },
  } },
  init: { rows: {
    algorithm: { kind: ['sha256', 'sha512'], value: 'name', help: 'how objects are named (default: sha256)' },
    verity: { kind: ['auto', 'require', 'off'], value: 'mode', help: 'auto seals objects where the filesystem can (default: auto)' },
  } },
  gc: { includes: ['operation'], rows: {
    dryRun: { kind: 'flag', help: 'only say what would go' },
    keep: { kind: 'integer', min: 0, value: 'n', help: 'how many earlier generations of each ref to keep (default: 1)' },
    stagingHours: { kind: 'hours', min: 0, value: 'n', help: 'how long to keep what an interrupted pull fetched (default: 24)' },
  } },
  fsck: { includes: ['operation'], rows: {
    quick: { kind: 'flag', help: 'check only links, and that each object matches its name' },
  } },
  log: { includes: ['operation'], rows: {
    maxCount: { kind: 'limit', min: 0, short: 'n', value: 'n', help: 'stop after this many' },
  } },
  metadata: { includes: ['operation'], rows: {
    byteswap: { kind: 'switch', help: 'read its numbers as little-endian, as "ostree commit --add-metadata" writes them' },
  } },
  list: { includes: ['operation'], rows: {
    /** By default the root. A symlink at its end is followed only if a slash comes after. */
    path: { kind: 'text' },
    recursive: { kind: 'flag', short: 'R', help: 'list subdirectories too' },
  } },
  checkout: { includes: ['operation'], rows: {
    userMode: { kind: 'flag', short: 'U', help: 'leave out owners, xattrs and setuid bits (default: unless root)' },
    subpath: { kind: 'name', emptyIsAbsent: true, value: 'path', help: 'only this directory of the commit' },
  } },
  image: { includes: ['operation'], rows: {
    layout: { kind: ['store', 'ostree'], value: 'name', help: 'store mounts from this repository; ostree is the image that libostree builds (default: store)' },
  } },
  dump: { rows: {
    formatVersion: { kind: [0, 1], value: 'n', help: 'pin the format (default: 0, or 1 if there is a whiteout)' },
  } },
  directoryImage: { includes: ['operation', 'dump'], rows: {
    digestStore: { kind: 'path', value: 'dir', help: 'copy the files here, each under its digest' },
    useEpoch: { kind: 'flag', help: 'make every time zero' },
    skipDevices: { kind: 'flag', help: 'leave out device nodes' },
    skipXattrs: { kind: 'flag', help: 'leave out xattrs' },
    userXattrs: { kind: 'flag', help: 'keep only the user.* xattrs' },
  } },
  onDemand: { heading: 'On demand:', rows: {
    onDemand: { kind: 'flag', help: 'mount REMOTE:REF before it is downloaded, and fetch each file when it is opened' },
    background: { kind: 'switch', help: 'fetch only what is opened' },
    fetchTimeout: { kind: 'seconds', min: 0.001, value: 'seconds', help: 'fail an open with EIO after this long without progress (default: wait)' },
    record: { kind: 'path', value: 'file', help: 'list the files that are opened here, for "publish --prefetch"' },
  } },
  mount: { includes: ['downgrade', 'session', 'onDemand', 'network'], includesUnlisted: ['source'], rows: {
    replace: { kind: 'flag', help: 'switch the image that is mounted there, with no moment at which a path is missing' },
    options: { kind: 'text', many: true, short: 'o', value: 'list', help: 'nosuid, nodev, noexec or context=LABEL (default: those of the replaced mount)' },
    upperdir: { kind: 'path', value: 'dir', help: 'make the mount writable, and keep its changes here' },
    workdir: { kind: 'path', value: 'dir', help: 'an empty directory on the same filesystem as --upperdir' },
    /** By default FUSE is for a user who may not mount. */
    fuse: { kind: 'switch', helpForOn: 'serve it through FUSE, read-only, even as root', help: 'fail if the kernel cannot mount it for this user' },
    requireVerity: { kind: 'switch', helpForOn: 'with --replace, check files again where the replaced mount did not', help: 'mount from a sealed repository on a kernel before 6.6, unchecked' },
  } },
  unmount: { rows: {
    lazy: { kind: 'flag', help: 'even while it is in use; programs keep the files that they have open' },
  } },
  boot: { includes: ['operation'], rows: {
    boot: { kind: 'path', value: 'dir', help: 'where the boot partition is mounted (default: /boot, /efi or /boot/efi)' },
  } },
  deploy: { includes: ['boot'], rows: {
    karg: { kind: 'name', many: true, value: 'arg', help: 'add a kernel argument, in place of any that has its name' },
    dropKarg: { kind: 'name', many: true, value: 'name', help: 'leave out a kernel argument, by its name or as NAME=VALUE' },
    tries: { kind: 'integer', min: 1, max: 99, value: 'n', help: 'how often to try it before falling back (default: 3)' },
    /** The first deploy fixes it. */
    loader: { kind: ['bls', 'extlinux'], value: 'kind', help: 'extlinux is for U-Boot (default: that, if the partition has an extlinux folder)' },
    force: { kind: 'flag', help: 'deploy it though it has failed to boot, or though the boot partition is a new one' },
    skipFailed: { kind: 'flag', conflicts: ['force'], help: 'if it has failed to boot, say so and succeed' },
    dryRun: { kind: 'flag', help: 'only say what would be done' },
  } },
} as const;
