/* Gives each head the index that `mount --on-demand` needs, and signs it in the commit's detached metadata. */
import { EMPTY } from '../../formats/bytes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { MAX_METADATA_SIZE, tooLarge } from '../../formats/limits.js';
import {
  checkIndex,
  indexHeader,
  indexPath,
  indexSignatures,
  packIndex,
  parseIndex,
  prefetchListPath,
  unpackIndex,
  withIndexSignatures,
} from '../../formats/on-demand-index.js';
import { METADATA_REF, ostreeObjectPath } from '../../formats/ostree/names.js';
import { ENGINES, signaturesIn, withSignatures } from '../../formats/ostree/signatures.js';
import type { ObjectTable } from '../../formats/repository/object-table.js';
import { type OperationOptions, warn } from '../../operation.js';
import type { Verifier } from '../../remote/trust/verifier.js';
import type { Repository } from '../../store/repository.js';
import type { Archive } from '../archive.js';
import { storeReader } from '../readers.js';
import type { Signers } from '../signing.js';
import { damageOf } from '../storage/storage.js';
import type { StoredTrees } from '../stored-trees.js';
import { versionsOf } from '../versions.js';
import type { Visit } from '../write-commits.js';
import { buildIndex } from './build-index.js';

/** Among what has been done for a head: it has an index, or cannot have one. */
export const INDEXED = 'index';

export interface Indexing {
  repository: Repository | null;
  trees: StoredTrees;
  signers: Signers;
  /** What the source of a promotion must satisfy. */
  promotion: { verifier: Verifier } | null;
}

interface PublishedIndex {
  file: Buffer;
  table: ObjectTable;
  signatures: gv.Dictionary;
}

/** Clients can do without an index, so a head that cannot have one gives only a warning. */
export async function makeIndexes(
  archive: Archive,
  visits: Visit[],
  indexing: Indexing,
  options: OperationOptions,
): Promise<void> {
  const indexer = new Indexer(archive, indexing, options);
  for (const visit of visits) {
    options.signal?.throwIfAborted();
    if (visit.name === METADATA_REF) continue;
    try {
      await indexer.cover(visit);
    } catch (error) {
      warn(options, `${visit.name} cannot be mounted on demand: ${damageOf(error)}`);
    }
  }
}

class Indexer {
  readonly #archive: Archive;
  readonly #indexing: Indexing;
  readonly #options: OperationOptions;
  readonly #covered = new Set<Checksum>();
  /** The commit that was covered last, which is likely to share files with the next. */
  #last: Checksum | null = null;

  constructor(archive: Archive, indexing: Indexing, options: OperationOptions) {
    [this.#archive, this.#indexing, this.#options] = [archive, indexing, options];
  }

  async cover(visit: Visit): Promise<void> {
    const { commit, release } = visit;
    if (!release && (this.#covered.has(commit) || !(await this.#archive.objects.hasCommit(commit)))) return;
    const source = release?.stored === null && release.made?.source;
    const file = source
      ? await this.#promote(source, commit)
      : (!release && (await this.#readOwn(commit))?.file) || (await this.#build(visit));
    if (!file) return;
    await this.#sign(visit, indexHeader(file));
    this.#covered.add(commit);
    this.#last = commit;
  }

  async #build({ name, commit, release, newObjects }: Visit): Promise<Buffer> {
    const [archive, { repository, trees }] = [this.#archive, this.#indexing];
    const stored = trees.lend(release);
    const tree = stored ?? (await archive.objects.tree(commit));
    const reader = stored ? storeReader(repository as Repository, [stored]) : archive.objects;
    const tableOf = async (other: Checksum | null | undefined): Promise<ObjectTable | null> =>
      other ? ((await this.#readOwn(other))?.table ?? null) : null;
    const others = [
      async (): Promise<ObjectTable | null> => tableOf((await versionsOf(archive, name, commit, 1))[1]),
      (): Promise<ObjectTable | null> => tableOf(this.#last),
    ];
    const file = packIndex(await buildIndex(tree, reader, others, this.#options));
    if (file.length > MAX_METADATA_SIZE) throw tooLarge('its index', MAX_METADATA_SIZE);
    if (newObjects > 0) archive.put(indexPath(commit), file);
    else await archive.stage(indexPath(commit), file);
    return file;
  }

  /** A promoted commit has the tree of its source, and so the same index and the same files to fetch ahead. */
  async #promote(source: Checksum, commit: Checksum): Promise<Buffer | null> {
    const archive = this.#archive;
    const index = await this.#read(source);
    if (!index) return null;
    await this.#indexing.promotion?.verifier.verify('its index', indexHeader(index.file), index.signatures);
    if (!(await archive.has(indexPath(commit), index.file)))
      archive.copy(indexPath(commit), indexPath(source), index.file.length);
    const list = await archive.read(prefetchListPath(source));
    if (list) await archive.stage(prefetchListPath(commit), list);
    return index.file;
  }

  /** Null if it is absent or damaged. */
  async #read(commit: Checksum): Promise<PublishedIndex | null> {
    const { objects } = this.#archive;
    try {
      const file = await this.#archive.read(indexPath(commit));
      if (!file) return null;
      const { table } = checkIndex(await objects.commit(commit), parseIndex(unpackIndex(file)));
      return { file, table, signatures: indexSignatures(await objects.detachedMetadata(commit), indexHeader(file)) };
    } catch (error) {
      warn(this.#options, `ignoring ${indexPath(commit)}: ${damageOf(error)}`);
      return null;
    }
  }

  /** Only an index that one of these keys has signed is built on, or they would vouch for whatever was put there. */
  async #readOwn(commit: Checksum): Promise<PublishedIndex | null> {
    const { signers } = this.#indexing;
    const index = await this.#read(commit);
    if (!index || signers.isEmpty) return index;
    const ours = await signers.ids();
    for (const engine of ENGINES) {
      const theirs = await signers.identify(engine, indexHeader(index.file), index.signatures);
      if (theirs.some((id) => ours.includes(id))) return index;
    }
    return null;
  }

  /** As with a commit, signatures gather: those that are published, those from upstream, and ours. */
  async #sign({ commit, release }: Visit, header: Buffer): Promise<void> {
    const commitMeta = await this.#archive.objects.detachedMetadata(commit);
    const upstream = indexSignatures(gv.decode(gv.dictionary, release?.commitMeta ?? EMPTY), header);
    let signatures = indexSignatures(commitMeta, header);
    for (const engine of ENGINES) signatures = withSignatures(signatures, engine, signaturesIn(upstream, engine));
    signatures = await this.#indexing.signers.sign(header, signatures);
    if (signatures.length === 0) return;
    const bytes = gv.encode(gv.dictionary, withIndexSignatures(commitMeta, header, signatures));
    // The commit's own signatures may be in the step before, and a step has no order within it.
    this.#archive.endStep();
    await this.#archive.stage(ostreeObjectPath(commit, 'commitmeta'), bytes);
  }
}
