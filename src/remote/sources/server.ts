import { once } from '../../concurrency.js';
import { CfstoreError, withContext } from '../../errors.js';
import { BAG_VERSION, BAGS_KEY } from '../../formats/bags.js';
import { type KeyGroup, keyBoolean } from '../../formats/config/keyfile.js';
import { parseMetalink, parseMirrorList, type SummaryHash } from '../../formats/config/mirror-lists.js';
import { listedDeltas } from '../../formats/delta/names.js';
import { DELTA_FILTER_KEY, ROUTE_INDEX_KEY } from '../../formats/delta/routes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { MiB } from '../../formats/limits.js';
import { checksumField } from '../../formats/ostree/fields.js';
import type { Summary } from '../../formats/ostree/summary.js';
import { flatpakArchitecture } from '../../formats/ostree/summary-index.js';
import type { OperationOptions } from '../../operation.js';
import { quote } from '../../text.js';
import { FLATPAK_FIELD } from '../config/descriptions.js';
import { mainLocation, parseAddress, type Remote } from '../config/locate.js';
import { headersOf } from '../config/options.js';
import { displayLocation, displayUrl, parseHttpUrl } from '../transport/http/urls.js';
import type { Network } from '../transport/network.js';
import { isForbidden, readAll, type Transport } from '../transport/transport.js';
import { Verifier } from '../trust/verifier.js';
import { archiveFiles } from './archive.js';
import {
  type DeltaCatalog,
  fetchMode,
  fetchRefFile,
  isArchiveMode,
  refInSummary,
  type Source,
  unknownRef,
  withMirroredRefs,
} from './source.js';
import { fetchSubsummary, fetchSummary, fetchSummaryIndex, type SummaryAccess } from './summaries.js';
import { type CachePlace, SummaryCache } from './summary-cache.js';

interface Endpoint {
  transport: Transport;
  summaryHash?: SummaryHash;
}

async function openEndpoint(
  { client, reach }: Network,
  location: string,
  config: KeyGroup,
  signal: AbortSignal | undefined,
): Promise<Endpoint> {
  const address = parseAddress(location);
  const url = parseHttpUrl(address.kind === 'local' ? '' : address.url, 'the source');
  client.entrust(url, headersOf(config));
  if (address.kind === 'direct') return { transport: reach([client.directory(url)]) };
  try {
    const bytes = await readAll(reach([client.file(url)]), { path: '', signal }, 4 * MiB);
    const { mirrors, hash } =
      address.kind === 'metalink' ? await parseMetalink(bytes) : { mirrors: parseMirrorList(bytes), hash: undefined };
    return { transport: reach(mirrors.map((mirror) => client.directory(mirror))), ...(hash && { summaryHash: hash }) };
  } catch (error) {
    throw withContext(error, `cannot read the ${address.kind} ${displayUrl(url)}`);
  }
}

/** Nothing is fetched until it is needed, so a pull with nothing new stays at a few requests. */
export async function openServerSource(
  { name, config }: Remote,
  network: Network,
  place: CachePlace,
  { signal, onEvent }: OperationOptions,
): Promise<Source> {
  const location = mainLocation(config);
  const label = name ?? displayLocation(location);
  const verifier = Verifier.for(config, 'summary', { onEvent });
  const main = await openEndpoint(network, location, config, signal);
  const contentLocation = config.get('contenturl');
  const contentEndpoint = once(async () =>
    contentLocation ? openEndpoint(network, contentLocation, config, signal) : main,
  );
  const content: Transport = contentLocation
    ? { get: async (request) => (await contentEndpoint()).transport.get(request) }
    : main.transport;

  const cache = new SummaryCache(place, name, displayLocation(location));
  const access: SummaryAccess = {
    transport: main.transport,
    cache,
    verifier,
    expected: main.summaryHash,
    label,
    signal,
    onEvent,
  };
  const summaryFor = summaryFinder(access, config);

  const confirm = once(async () => {
    const declared = gv.lookup((await summaryFor.loaded())?.metadata ?? [], 'ostree.summary.mode', gv.string);
    const mode = declared ?? (await fetchMode(main.transport, label, signal));
    if (isArchiveMode(mode)) return;
    throw new CfstoreError(
      'UNSUPPORTED',
      `${label} has the mode ${quote(mode)}`,
      'Only an archive repository can be served.',
    );
  });

  async function resolveRef(ref: string): Promise<Checksum> {
    const summary = await summaryFor.ref(ref);
    if (summary) return refInSummary(summary, label, ref);
    let absence: unknown;
    const commit = await fetchRefFile(main.transport, `refs/heads/${encodeURI(ref)}`, signal, (error) => {
      absence = error;
    });
    if (commit) return commit;
    await confirm();
    if (!isForbidden(absence)) throw unknownRef(label, ref, []);
    throw new CfstoreError(
      'NOT_FOUND',
      `${label} has no ref ${quote(ref)}, or does not let us read it: ${absence.problem}`,
      'Check the name and the credentials.',
    );
  }

  async function listRefs(thorough = false): Promise<{ name: string; commit: Checksum }[]> {
    const summaries = await summaryFor.all(thorough);
    if (summaries.length === 0) {
      await confirm();
      throw new CfstoreError(
        'NOT_FOUND',
        `${label} has no summary to list its refs`,
        'Its publisher can run "ostree summary -u".',
      );
    }
    const refs = new Map(
      summaries.flatMap((summary) => summary.refs.map(({ name: ref, head }): [string, Checksum] => [ref, head.commit])),
    );
    return [...refs.keys()].sort().map((ref) => ({ name: ref, commit: refs.get(ref) as Checksum }));
  }

  async function deltaCatalog(ref: string | null): Promise<DeltaCatalog> {
    const summary = await summaryFor.ref(ref ?? '');
    if (!summary) return { listed: undefined, indexed: undefined };
    const { metadata } = summary;
    const head = summary.refs.find((listed) => listed.name === ref)?.head;
    const filter = gv.lookup(metadata, DELTA_FILTER_KEY, gv.bytes);
    return {
      listed: listedDeltas(metadata),
      indexed: gv.lookup(metadata, 'ostree.summary.indexed-deltas', gv.boolean) ?? false,
      routes: head &&
        filter && {
          head: head.commit,
          filter,
          index: gv.lookup(gv.decode(gv.dictionary, head.metadata), ROUTE_INDEX_KEY, checksumField),
        },
      bags: gv.lookup(metadata, BAGS_KEY, gv.uint32be) === BAG_VERSION,
    };
  }

  const { client } = network;
  const files = archiveFiles(content);
  return {
    label,
    isLocal: false,
    get concurrency(): number {
      return network.concurrency();
    },
    traffic: client.traffic,
    main: main.transport,
    content,
    files,
    stopPipelining: () => client.stopPipelining(),
    confirm,
    resolveRef,
    listRefs,
    // A name with a colon would pass for another remote's ref.
    listNames: async (): Promise<string[]> =>
      (await listRefs(true)).map(({ name: ref }) => ref).filter((ref) => !ref.includes(':')),
    movedTo: async (ref: string): Promise<string | undefined> =>
      gv.lookup((await summaryFor.ref(ref))?.metadata ?? [], 'xa.redirect-url', gv.string),
    deltaCatalog,
  };
}

interface SummaryFinder {
  /** The summary that would list a ref. */
  ref(ref: string): Promise<Summary | null>;
  /** If `thorough`, it asks for Flatpak's index even of a remote that is not known to be Flatpak's. */
  all(thorough: boolean): Promise<Summary[]>;
  /** The last one that `ref` gave. */
  loaded(): Promise<Summary | null> | undefined;
}

/** Flatpak splits its summary by architecture, and Flathub's plain one does not list them all. */
function summaryFinder(access: SummaryAccess, config: KeyGroup): SummaryFinder {
  const plain = once(async () => {
    const summary = await fetchSummary(access);
    return summary && withMirroredRefs(summary, config.get('collection-id'));
  });
  // A metalink vouches only for the plain summary.
  const index = once(async () => (access.expected ? null : fetchSummaryIndex(access)));
  const subset = config.get('xa.subset');
  const subsummaries = new Map<string, Promise<Summary>>();
  let last: Promise<Summary | null> | undefined;

  const subsummary = async (name: string): Promise<Summary | null> => {
    const found = await index();
    const id = found?.subsummaries.get(name);
    if (!found) return plain();
    if (!id) return { refs: [], metadata: found.metadata };
    if (!subsummaries.has(name)) subsummaries.set(name, fetchSubsummary(access, name, id));
    const { refs, metadata } = await (subsummaries.get(name) as Promise<Summary>);
    return { refs, metadata: [...metadata, ...found.metadata] };
  };
  return {
    ref(ref: string): Promise<Summary | null> {
      const architecture = flatpakArchitecture(ref);
      // The appstream ref of a subset has that in its name already.
      const prefix = subset && !architecture?.includes('-') ? `${subset}-` : '';
      last = architecture ? subsummary(prefix + architecture) : plain();
      return last;
    },
    async all(thorough: boolean): Promise<Summary[]> {
      const isFlatpak = keyBoolean(config, FLATPAK_FIELD) || subset;
      const found = isFlatpak || thorough ? await index() : null;
      const names = [...(found?.subsummaries.keys() ?? [])].filter(
        (name) => name.slice(0, Math.max(0, name.lastIndexOf('-'))) === (subset ?? ''),
      );
      const summaries: (Summary | null)[] = found && isFlatpak ? [] : [await plain()];
      for (const name of names) summaries.push(await subsummary(name));
      return summaries.filter((summary) => summary !== null);
    },
    loaded: () => last,
  };
}
