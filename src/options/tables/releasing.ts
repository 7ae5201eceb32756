/* The options of what makes commits and deltas, and publishes them. */

// biome-ignore format: one row for each option
export const RELEASING = {
  commit: { includes: ['operation'], rows: {
    ref: { kind: 'name', required: true, value: 'name', help: 'the ref to point at the commit' },
    subject: { kind: 'text', short: 's', value: 'text', help: 'one line about it' },
    body: { kind: 'text', short: 'm', value: 'text', help: 'more about it' },
    metadata: { kind: 'pair', many: true, value: 'key=value', help: 'add a string, such as version=1.2' },
    /** Unix seconds. */
    timestamp: { kind: 'time', value: 'time', help: 'a date as in ISO 8601 or "show", in UTC unless it says, or @ and Unix seconds (default: $SOURCE_DATE_EPOCH, else now)' },
    /** A revision, or null for none. */
    parent: { kind: 'parent', value: 'rev', help: 'its parent, or "none" (default: what the ref has)' },
    ownerUid: { kind: 'integer', max: 4_294_967_295, value: 'n', help: 'the owner of everything' },
    ownerGid: { kind: 'integer', max: 4_294_967_295, value: 'n', help: 'the group of everything' },
    xattrs: { kind: 'switch', help: 'leave out extended attributes' },
    skipSpecial: { kind: 'flag', help: 'leave out devices, FIFOs and sockets' },
    bindRef: { kind: 'name', many: true, value: 'name', help: 'let it be pulled as this ref too' },
    bindings: { kind: 'switch', conflicts: ['bindRef', 'collectionId'], help: 'let it be pulled as any ref' },
    collectionId: { kind: 'text', value: 'id', help: 'bind it to this collection' },
    composefsDigest: { kind: 'flag', help: 'add ostree.composefs.digest.v0' },
  } },
  /** The reserve is what stops a small tarball of enormous files. */
  commitTarball: { includes: ['commit', 'session'] },
  signing: { heading: 'Signing:', rows: {
    /** `gpg` itself signs, so agents and smart cards work. */
    gpgSign: { kind: 'name', many: true, value: 'key', help: 'sign with this GPG key' },
    gpgHomedir: { kind: 'path', emptyIsAbsent: true, value: 'dir', help: 'where gpg keeps it' },
    /** What `gpg --export-secret-keys` writes. These need no `gpg`. */
    gpgSecretKey: { kind: 'key', many: true, value: 'source', help: 'sign with this exported GPG key: a file, - or env:NAME' },
    ed25519Sign: { kind: 'key', many: true, value: 'source', help: 'sign with this ed25519 secret key: a file, - or env:NAME' },
    /** The passphrase itself, for each key that is encrypted. */
    passphrase: { kind: 'text', value: 'source', help: 'where the passphrase of the keys is: a file, - or env:NAME' },
    /** For ed25519 keys that stay elsewhere, such as in an HSM. The command makes each of two flags. */
    ed25519Signer: { kind: 'signer', many: true },
  } },
  lockout: { heading: 'Signing:', rows: {
    sign: { kind: 'switch', conflicts: ['gpgSign', 'gpgSecretKey', 'ed25519Sign', 'ed25519Signer'], help: 'let an unsigned summary or commit replace a signed one' },
    allowLockout: { kind: 'flag', help: 'go on though clients that pull today would refuse the result' },
  } },
  destination: { includes: ['operation', 'memory', 'signing', 'lockout'], rows: {
    bags: { kind: 'switch', help: 'make no bags' },
    onDemand: { kind: 'switch', help: 'make no index for mounting on demand' },
    dryRun: { kind: 'flag', help: 'say what would be done, and change nothing' },
    leaseTime: { kind: 'seconds', min: 1, max: 3600, value: 'seconds', help: 'how long this job, if it dies, keeps others from a bucket (default: 20)' },
  } },
  publish: { includes: ['destination'], rows: {
    all: { kind: 'flag', help: 'publish every stored ref' },
    continueHistory: { kind: 'flag', help: "make each commit a child of its ref's published head" },
    alias: { kind: 'pair', many: true, value: 'name=ref', help: 'make a ref that follows another; may be repeated' },
    /** Their objects stay until a prune. */
    withdraw: { kind: 'name', many: true, value: 'ref', help: 'take this ref out; may be repeated' },
    withdrawMissing: { kind: 'flag', help: 'take out each ref that is not stored, as a mirror must' },
    metadata: { kind: 'pair', many: true, value: 'key=value', help: 'add a string to the summary, where it stays' },
    removeMetadata: { kind: 'name', many: true, value: 'key', help: 'take a key out of the summary' },
    deltas: { kind: 'name', many: true, value: 'strategy', help: 'incremental (the default), latest:N, scratch or none; may be repeated' },
    /** More deltas to make, between refs or commits of the destination. They are kept whatever they save. */
    extraDeltas: { kind: 'deltaEnds', many: true },
    prefetch: { kind: 'path', conflicts: ['onDemand'], value: 'file', help: 'have on-demand mounts fetch the paths in this file at once' },
    prune: { kind: 'flag', help: 'remove what the kept versions do not need' },
    keep: { kind: 'integer', min: 0, value: 'n', help: 'how many earlier versions of each ref to keep (default: what deltas need, at least 1)' },
    grace: { kind: 'hours', min: 0, value: 'hours', help: 'how long what a replaced summary needs is kept (default: 24)' },
  } },
  /** With any of the keys, the commit that is promoted must be signed by it. */
  promote: { includes: ['keys', 'destination'], rows: {
    bindRef: { kind: 'name', many: true, value: 'name', help: 'let the new commit be pulled as this ref too' },
    deltas: { kind: 'name', many: true, value: 'strategy', help: 'also compile deltas, as publish does (default: only reuse those there are)' },
  } },
  generateDelta: { includes: ['operation', 'memory', 'signing'], rows: {
    from: { kind: 'name', value: 'rev', help: 'what machines have (default: nothing)' },
    to: { kind: 'name', required: true, value: 'rev', help: 'what they are to get' },
  } },
} as const;
