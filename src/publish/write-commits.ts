/* Brings the commits of refs into the archive, and signs them. */
import { EMPTY } from '../formats/bytes.js';
import * as gv from '../formats/gvariant/codecs.js';
import type { Checksum } from '../formats/ids.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import { ENGINES, signaturesIn, withSignatures } from '../formats/ostree/signatures.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { OperationOptions } from '../operation.js';
import type { Archive } from './archive.js';
import { partialMarker } from './archive-objects.js';
import { metadataBytes } from './readers.js';
import type { Release } from './selection.js';
import type { Signers } from './signing.js';
import type { StoredTrees } from './stored-trees.js';
import { removeTombstone, stageParentTombstone } from './tombstones.js';
import { noteVersion } from './versions.js';

/** A ref that this run works on. */
export interface Visit {
  name: string;
  commit: Checksum;
  previous: Checksum | null;
  /** Undefined if the ref keeps a commit that the archive has. */
  release: Release | undefined;
  newObjects: number;
}

/** A commit object comes after its tree and its signatures, since its presence says that those are there. */
export async function writeCommits(
  archive: Archive,
  visits: Visit[],
  trees: StoredTrees,
  signers: Signers,
  options: OperationOptions,
): Promise<void> {
  const objects = new Map<Checksum, Buffer>();
  for (const visit of visits) {
    const { release } = visit;
    if (!release) continue;
    visit.newObjects = await trees.export(visit.name, release, visit.previous, options);
    if (objects.has(release.id) || (await archive.objects.hasCommitObject(release.id))) continue;
    const tree = trees.lend(release);
    objects.set(release.id, release.made?.bytes ?? metadataBytes(tree as CommitTree, release.id));
    visit.newObjects++;
  }

  await archive.inParallel(visits, async ({ name, commit, previous }) => {
    await Promise.all([noteVersion(archive, name, commit, previous), archive.objects.detachedMetadata(commit)]);
  });
  const upstream = new Map(visits.map(({ commit }): [Checksum, Buffer | null] => [commit, null]));
  for (const { commit, release } of visits) if (release?.commitMeta) upstream.set(commit, release.commitMeta);
  for (const [commit, commitMeta] of upstream) {
    const read = async (): Promise<Buffer> => objects.get(commit) ?? archive.objects.metadata(commit, 'commit');
    await signCommit(archive, commit, await read(), commitMeta, signers);
  }
  const released = [...new Map(visits.flatMap(({ release }) => (release ? [[release.id, release]] : []))).values()];
  const parents = new Set(released.map(({ commit }) => commit.parent).filter((id) => id && !objects.has(id)));
  await archive.inParallel([...parents], (parent) => stageParentTombstone(archive, parent));

  archive.endStep();
  for (const [id, bytes] of objects) archive.put(ostreeObjectPath(id, 'commit'), bytes);
  archive.endStep();
  await archive.inParallel(released, ({ id }) =>
    Promise.all([archive.removeIfPresent(partialMarker(id)), removeTombstone(archive, id)]),
  );
  await archive.flush();
}

/** Whether a published commit has the signatures that `writeCommits` would give it. */
export async function isSigned(archive: Archive, { commit, release }: Visit, signers: Signers): Promise<boolean> {
  if (signers.isEmpty && !release?.commitMeta) return true;
  const published = await archive.objects.detachedMetadata(commit);
  const gathered = await withUpstream(archive, commit, release?.commitMeta ?? null);
  if (!gv.encode(gv.dictionary, gathered).equals(gv.encode(gv.dictionary, published))) return false;
  return signers.isEmpty || signers.haveSigned(await archive.objects.metadata(commit, 'commit'), published);
}

async function withUpstream(archive: Archive, commit: Checksum, upstream: Buffer | null): Promise<gv.Dictionary> {
  const [published, pulled] = [
    await archive.objects.detachedMetadata(commit),
    gv.decode(gv.dictionary, upstream ?? EMPTY),
  ];
  let metadata = [...published, ...pulled.filter(({ key }) => !published.some((entry) => entry.key === key))];
  for (const engine of ENGINES) metadata = withSignatures(metadata, engine, signaturesIn(pulled, engine));
  return metadata;
}

/** Signatures only ever gather: those that are published, those from upstream, and ours. */
async function signCommit(
  archive: Archive,
  commit: Checksum,
  bytes: Buffer,
  upstream: Buffer | null,
  signers: Signers,
): Promise<void> {
  const metadata = await signers.sign(bytes, await withUpstream(archive, commit, upstream));
  if (metadata.length > 0)
    await archive.stage(ostreeObjectPath(commit, 'commitmeta'), gv.encode(gv.dictionary, metadata));
}
