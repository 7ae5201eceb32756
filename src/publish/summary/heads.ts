/* Refs with what summaries say of their commits. A commit is read only if the catalog does not know it. */
import { CfstoreError, withContext } from '../../errors.js';
import { compareStrings, encodeUtf8 } from '../../formats/bytes.js';
import type { HeadFacts } from '../../formats/catalog.js';
import { ROUTE_INDEX_KEY } from '../../formats/delta/routes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { metadataText } from '../../formats/ostree/commit.js';
import { checksumField } from '../../formats/ostree/fields.js';
import type { SummaryRef } from '../../formats/ostree/summary.js';
import { quote } from '../../text.js';
import type { Archive } from '../archive.js';
import type { DeltaTables } from '../delta-tables.js';

/** Among what has been done for a head: it has a bag list. */
export const BAGGED = 'bags';

export interface Head {
  name: string;
  id: Checksum;
  facts: HeadFacts;
}

export function inByteOrder(a: string, b: string): number {
  return compareStrings(encodeUtf8(a), encodeUtf8(b));
}

export class Heads {
  readonly #archive: Archive;
  readonly #facts: Map<Checksum, HeadFacts>;

  constructor(archive: Archive, cataloged: Map<Checksum, HeadFacts>) {
    this.#archive = archive;
    this.#facts = cataloged;
  }

  /** Undefined unless the catalog has it, or it has been learnt. */
  factsOf(id: Checksum): HeadFacts | undefined {
    return this.#facts.get(id);
  }

  async learn(id: Checksum): Promise<HeadFacts> {
    const known = this.#facts.get(id);
    if (known) return known;
    const { bytes, commit } = await this.#archive.objects.commit(id);
    const facts = this.#facts.get(id) ?? {
      size: bytes.length,
      timestamp: commit.timestamp,
      version: metadataText(commit, 'version') ?? null,
      isFlatpak: metadataText(commit, 'xa.metadata') !== undefined,
      flatpak: null,
      done: [],
    };
    this.#facts.set(id, facts);
    return facts;
  }

  /** No summary can list a ref without its commit object. With `trustsCatalog`, only those that it lacks are looked for. */
  async checkPresent(refs: [string, Checksum][], trustsCatalog: boolean): Promise<void> {
    const archive = this.#archive;
    const doubtful = refs.filter((ref) => !(trustsCatalog && this.#facts.has(ref[1])));
    await archive.inParallel(doubtful, async ([ref, id]) => {
      if (await archive.objects.hasCommitObject(id)) return;
      const remedy = `Publish that ref again, or add --withdraw ${ref}.`;
      throw new CfstoreError('NOT_FOUND', `the commit of ${quote(ref)} is missing`, remedy);
    });
  }

  /** In the order that a summary needs. */
  async describe(refs: ReadonlyMap<string, Checksum>): Promise<Head[]> {
    const unknown = [...refs].filter(([, id]) => !this.#facts.has(id));
    await this.#archive.inParallel(unknown, ([name, id]) =>
      this.learn(id).catch((error) => Promise.reject(withContext(error, `cannot list ${quote(name)}`))),
    );
    const names = [...refs.keys()];
    // Without surrogates, JavaScript's own order is that of UTF-8.
    if (/[\ud800-\udfff]/.test(names.join())) names.sort(inByteOrder);
    else names.sort();
    return names.map((name) => {
      const id = refs.get(name) as Checksum;
      return { name, id, facts: this.#facts.get(id) as HeadFacts };
    });
  }
}

/** `metadata` is what the kind of summary says of each ref. Ours follows it. */
export function summaryRef({ name, id, facts }: Head, metadata: gv.Dictionary, tables: DeltaTables): SummaryRef {
  const routeIndex = tables.routeIndexes.get(id);
  const all = routeIndex ? [...metadata, gv.entryOf(ROUTE_INDEX_KEY, checksumField, routeIndex)] : metadata;
  return { name, head: { size: BigInt(facts.size), commit: id, metadata: gv.encode(gv.dictionary, all) } };
}
