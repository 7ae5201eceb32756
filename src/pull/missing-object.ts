/* Why a source lacks one of a commit's objects, and what can be pulled from it all the same. */
import { CfstoreError, ifPossible } from '../errors.js';
import { decodeUtf8 } from '../formats/bytes.js';
import { decode } from '../formats/gvariant/codecs.js';
import type { Checksum } from '../formats/ids.js';
import { dirtreeCodec } from '../formats/ostree/directory.js';
import { partOf } from '../formats/ostree/partial-commit.js';
import { fetchMetadata } from '../remote/sources/source.js';
import { readAll } from '../remote/transport/transport.js';
import { commandLine } from '../store/command-line.js';
import { listCommits } from '../store/commits.js';
import { type PullWords, subpathFlags } from '../store/refs/end-of-life.js';
import { abbreviate } from '../text.js';
import { findCommit } from './find-commit.js';
import { ALLOW_DELTAS, DeltaOffers, fetchCatalog } from './routes/delta/offers.js';
import type { ReadOnlySession } from './session.js';
import type { VerifiedCommit } from './verify/verified-commit.js';

/** A command with more paths than this is no help. */
const MAX_SUBPATHS = 12;
const MAX_MARKER_SIZE = 1024;

export interface FailedPull {
  commit: VerifiedCommit;
  /** As the source names it. */
  ref: string | null;
  wantsPart: boolean;
  /** Without its subpaths. Null for a commit that is pulled as a parent. */
  words: PullWords | null;
}

/** The same error with a better remedy, if the source shows why it lacks the object. */
export async function explainMissingObject(
  session: ReadOnlySession,
  error: CfstoreError,
  failed: FailedPull,
): Promise<CfstoreError> {
  const { found } = failed.commit;
  const id = partOf(found.commit)?.commit ?? found.id;
  const remedy = await ifPossible(async () =>
    (await isMarkedPartial(session, id)) ? adviseOnPart(session, id, failed) : adviseOnDeltas(session, id, failed),
  );
  return remedy ? new CfstoreError(error.code, error.problem, remedy, { cause: error }) : error;
}

/** libostree marks a commit that it pulled only some paths of, or was stopped in. */
function isMarkedPartial({ source, options }: ReadOnlySession, id: Checksum): Promise<boolean> {
  const request = { path: `state/${id}.commitpartial`, signal: options.signal, optional: true };
  return ifPossible(async () => Boolean(await readAll(source.main, request, MAX_MARKER_SIZE)), false);
}

async function adviseOnPart(
  session: ReadOnlySession,
  id: Checksum,
  { commit, ref, words }: FailedPull,
): Promise<string> {
  const fact = 'The source has only a part of this commit';
  if (!words) return `${fact}, which is a parent. Pull with a smaller --depth.`;
  // A ref keeps the paths that it has, so naming fewer would fail in the same way.
  if (commit.previous) return `${fact}, and ${commit.label} needs more. Complete it there, or use another source.`;
  // On a server, looking would take a request for each file.
  if (!session.source.isLocal) return `${fact}. Name the paths that it has with --subpath, or use another source.`;
  const paths = await wholePaths(session, (await findCommit(session, id)).commit.rootTree, new Map());
  if (paths === true || paths.length === 0)
    return `${fact}, with no whole path. Complete it there, or use another source.`;
  if (paths.length > MAX_SUBPATHS) return `${fact}. Name the paths that it has, such as ${paths[0]}, with --subpath.`;
  const wanted = [words.source, ref ?? id, ...words.sourceFlags, ...words.targetFlags, ...subpathFlags(paths)];
  return `${fact}; to pull that part, run "${commandLine(session.repository, ['pull', ...wanted])}".`;
}

/** True if the source has all that is under a dirtree. Otherwise the paths under it that it has whole, or the first of many. */
async function wholePaths(
  session: ReadOnlySession,
  id: Checksum,
  known: Map<Checksum, true | string[]>,
): Promise<true | string[]> {
  const { source, options } = session;
  const metadata = (object: Checksum, type: 'dirtree' | 'dirmeta'): Promise<Buffer | undefined> =>
    ifPossible(() => fetchMetadata(source, object, type, options.signal));
  const bytes = await metadata(id, 'dirtree');
  if (!bytes) return [];
  const { files, directories } = decode(dirtreeCodec, bytes);
  const paths: string[] = [];
  let isWhole = true;
  const note = (name: string, inside: true | string[]): void => {
    isWhole &&= inside === true;
    if (paths.length <= MAX_SUBPATHS) paths.push(...(inside === true ? [''] : inside).map((path) => `/${name}${path}`));
  };
  for (const { name, file } of files)
    note(decodeUtf8(name), (await ifPossible(() => source.files.measure(file, options.signal))) ? true : []);
  for (const { name, tree, meta } of directories) {
    if (!known.has(tree)) known.set(tree, await wholePaths(session, tree, known));
    note(decodeUtf8(name), (await metadata(meta, 'dirmeta')) ? (known.get(tree) ?? []) : []);
  }
  return isWhole || paths.slice(0, MAX_SUBPATHS + 1);
}

/** Null if the source lists no delta to the commit, or one was open to this pull. */
async function adviseOnDeltas(
  session: ReadOnlySession,
  id: Checksum,
  { commit, ref, wantsPart }: FailedPull,
): Promise<string | null> {
  const offers = new DeltaOffers(session, await fetchCatalog(session, ref));
  const starts = ((await offers.leadingTo(id, { useIndex: true })) ?? []).map(({ from }) => from);
  const [first] = starts;
  if (first === undefined) return null;
  if (!session.routes.deltas) return ALLOW_DELTAS;
  if (wantsPart) return 'The source has a delta to this commit, which brings only the whole. Pull with --subpath /.';
  if (!commit.found.inDelta || !first || starts.some((from) => !from || listCommits(session.repository).includes(from)))
    return null;
  return `The source has this commit only as a delta from ${abbreviate(first)}, which is not stored. Pull that first.`;
}
