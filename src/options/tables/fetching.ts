/* The options of what reads from a source: pulls, remotes and repairs. */

// biome-ignore format: one row for each option
export const FETCHING = {
  keys: { heading: 'Trust:', rows: {
    gpgKey: { kind: 'key', many: true, value: 'file', help: 'demand a signature by a key in this keyring, binary or armoured' },
    ed25519Key: { kind: 'key', many: true, value: 'file', help: 'demand a signature by one of these base64 keys, or by this key itself' },
    spkiKey: { kind: 'key', many: true, value: 'file', help: 'demand a signature by one of these PEM keys' },
    revokedKey: { kind: 'key', many: true, value: 'file', help: 'refuse these ed25519 or spki keys' },
  } },
  commitTrust: { includes: ['keys'], heading: 'Trust:', rows: {
    verify: { kind: 'switch', conflicts: ['gpgKey', 'ed25519Key', 'spkiKey', 'verifySummary'], help: 'check no signature' },
    collectionId: { kind: 'name', value: 'id', help: 'demand that commits are bound to this collection' },
  } },
  summaryTrust: { heading: 'Trust:', rows: {
    verifySummary: { kind: 'flag', help: 'demand that the summary is signed too' },
  } },
  trust: { includes: ['commitTrust', 'summaryTrust'] },
  content: { heading: 'Connection:', rows: {
    contentUrl: { kind: 'name', emptyIsAbsent: true, value: 'url', help: 'fetch objects and deltas from here' },
  } },
  connection: { includes: ['content'], heading: 'Connection:', rows: {
    caFile: { kind: 'path', value: 'file', help: "trust these certificate authorities, and not the system's" },
    clientCert: { kind: 'path', emptyIsAbsent: true, value: 'file', help: 'present this certificate' },
    clientKey: { kind: 'path', emptyIsAbsent: true, value: 'file', help: 'the key of that certificate' },
    header: { kind: 'name', many: true, value: 'field', help: 'send "Name: value" to the origins named here, and no others' },
    proxy: { kind: 'name', emptyIsAbsent: true, value: 'url', help: "an HTTP or SOCKS proxy, in place of the environment's" },
    http2: { kind: 'switch', help: 'use HTTP/1.1 only' },
  } },
  network: { heading: 'Connection:', rows: {
    concurrency: { kind: 'limit', min: 1, value: 'n', help: 'the most requests at once (default: 32 to 256, as the server allows)' },
    timeout: { kind: 'seconds', min: 0.001, value: 'seconds', help: 'retry a request after this much silence (default: 25)' },
    retryTime: { kind: 'seconds', min: 0, value: 'seconds', help: 'give up after this long without progress (default: 60)' },
    retries: { kind: 'limit', min: 0, value: 'n', help: 'give up after this many retries without progress' },
    limitRate: { kind: 'rate', value: 'rate', help: 'bytes a second, such as 500k or 2MiB' },
  } },
  session: { includes: ['operation', 'memory'], rows: {
    reserve: { kind: 'reserve', value: 'amount', help: 'free space to leave, such as 500MB (default: $CFSTORE_RESERVE, else 3%, at most 1GB)' },
  } },
  downgrade: { rows: {
    allowDowngrade: { kind: 'flag', help: 'let a ref move to an older commit' },
  } },
  aliases: { rows: {
    allowAlias: { kind: 'flag', help: 'let a ref have commits that are bound to another name, from now on' },
  } },
  remote: { includes: ['trust', 'connection'] },
  inspect: { includes: ['operation', 'connection', 'network'] },
  listRemoteRefs: { includes: ['trust', 'inspect'] },
  /** How to reach and trust a source. A program may keep these in one object, and pass that to every function. */
  source: { includes: ['downgrade', 'aliases', 'session', 'listRemoteRefs'] },
  pull: { includes: ['source'], rows: {
    all: { kind: 'flag', help: 'pull every ref that the source has' },
    prune: { kind: 'flag', help: 'with --all or a pattern, remove the refs that the source no longer has' },
    subpath: { kind: 'name', many: true, value: 'path', help: 'fetch only this path in the commit, and those that the ref has; / for all' },
    /** No ref keeps the parents from gc. */
    depth: { kind: 'integer', min: -1, value: 'n', help: 'also pull this many parents, or all for -1' },
    as: { kind: 'name', value: 'name', help: 'store the one ref or commit under this name' },
    deltas: { kind: 'switch', conflicts: ['requireDeltas'], help: 'use no static deltas' },
    bags: { kind: 'switch', help: 'fetch no ranges of bags' },
    requireDeltas: { kind: 'flag', help: 'fail unless deltas can do it' },
  } },
  applyDelta: { includes: ['downgrade', 'session', 'commitTrust'], includesUnlisted: ['summaryTrust'], rows: {
    as: { kind: 'name', value: 'name', help: 'point this ref at the commit' },
    remote: { kind: 'name', value: 'name', help: 'check it with the keys of this remote (default: the one that --as was pulled from)' },
  } },
  repair: { includes: ['fsck', 'session', 'inspect'], rows: {
    from: { kind: 'name', emptyIsAbsent: true, value: 'source', help: 'with --repair, fetch from here in place of where each commit came from' },
  } },
  addRemote: { includes: ['operation', 'remote'], includesUnlisted: ['network'], rows: {
    force: { kind: 'flag', conflicts: ['ifNotExists'], help: 'replace a remote of that name' },
    ifNotExists: { kind: 'flag', help: 'leave a remote of that name as it is' },
  } },
  setUrl: { includes: ['operation', 'content'], rows: {
    verify: { kind: 'switch', help: 'accept a server for a remote that was a directory, and has no key' },
  } },
  importKeys: { includes: ['operation', 'keys'] },
} as const;
