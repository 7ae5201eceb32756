/* The cache, a small pull and gc, on stores of growing size. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import bloomFilters from 'bloom-filters';
import { viewOf } from '../src/formats/bytes.js';
import { type Checksum, idBytes } from '../src/formats/ids.js';
import { BloomFilter } from '../src/formats/repository/bloom-filter.js';
import { ObjectMap } from '../src/formats/repository/object-map.js';
import { Cache } from '../src/store/cache/lookup.js';
import { readManifest, type StoredManifest } from '../src/store/cache/manifest.js';
import { countHit } from '../src/store/cache/search-order.js';
import { MappedObject } from '../src/store/objects.js';
import { untag } from '../src/store/refs/refs.js';
import type { Repository } from '../src/store/repository.js';
import { formatCount } from '../src/text.js';
import { type Bench, type Figure, figure } from './figures.js';
import { type Command, execute, measure, median } from './measure.js';
import { syntheticId, withSyntheticStore } from './synthetic-store.js';
import { CFSTORE } from './tools.js';

const SIZES = [10_000, 100_000, 1_000_000];
const PROBES = 100_000;
const SMALL_PULL_FILES = 100;

/** The median of several passes, of which the first warms the compiler. */
function microsecondsEach<T>(items: T[], visit: (item: T) => unknown, passes = 5): number {
  const pass = (): number => {
    const started = performance.now();
    for (const item of items) visit(item);
    return (1000 * (performance.now() - started)) / items.length;
  };
  return median(Array.from({ length: passes }, pass));
}

interface Key {
  bytes: Buffer;
  view: DataView;
}

function keyOf(id: Checksum): Key {
  const bytes = idBytes(id);
  return { bytes, view: viewOf(bytes) };
}

function lookups(repository: Repository, size: number): Figure[] {
  const manifest = readManifest(repository) as StoredManifest;
  const mapped = [manifest.filter, ...manifest.maps.files].map((digest) => new MappedObject(repository, digest));
  const filter = new BloomFilter((mapped[0] as MappedObject).bytes);
  const maps = mapped.slice(1).map(({ bytes }) => ({ map: new ObjectMap(bytes, repository.algorithm), hits: 0 }));
  const find = ({ bytes, view }: Key): boolean => {
    if (!filter.mayContain(bytes)) return false;
    for (const source of maps) {
      if (source.map.findAt(view, 0) < 0) continue;
      countHit(maps, source);
      return true;
    }
    return false;
  };

  // A large prime step, so that one hit says nothing about which map has the next.
  const present = Array.from({ length: PROBES }, (_, index) => syntheticId((index * 618_041) % size));
  const absent = Array.from({ length: PROBES }, (_, index) => syntheticId(size + index));
  const [hits, misses] = [present.map(keyOf), absent.map(keyOf)];
  if (!hits.every(find) || misses.some(find)) throw new Error('the cache gives wrong answers');
  const figures = [
    figure(`a miss, with ${maps.length} maps`, microsecondsEach(misses, find), ' µs', 0.5),
    figure('a hit, before the existence check', microsecondsEach(hits, find), ' µs', 3),
    figure('false positives', (100 * misses.filter(({ bytes }) => filter.mayContain(bytes)).length) / PROBES, '%', 1),
  ];
  for (const object of mapped) object.close();

  const ids = Array.from({ length: size }, (_, index) => syntheticId(index));
  const [table, library] = [new Map<string, boolean>(), bloomFilters.BloomFilter.create(size, 0.01)];
  return [
    ...figures,
    figure('a Map: filling it', (microsecondsEach(ids, (id) => table.set(id, true), 1) * size) / 1000, ' ms'),
    figure(
      'a Map: a miss',
      microsecondsEach(absent, (id) => table.has(id)),
      ' µs',
    ),
    figure(
      'a Map: a hit',
      microsecondsEach(present, (id) => table.has(id)),
      ' µs',
    ),
    // It hashes for every probe whatever it holds, and filling it would take minutes.
    figure(
      'bloom-filters, sized alike but empty: a miss',
      microsecondsEach(absent.slice(0, 2000), (id) => library.has(id)),
      ' µs',
    ),
  ];
}

/** Each run pulls a commit that neither store has seen. */
async function smallPullRatio({ ostree, served, url, runs, newPath }: Bench, store: Repository): Promise<number> {
  const peer: Command = [ostree, `--repo=${join(served, 'small')}`];
  await execute([...peer, 'init', '--mode=archive']);
  const ratios: number[] = [];
  for (let run = 0; run < 2 * runs; run++) {
    const [tree, empty] = [newPath(), newPath()];
    mkdirSync(tree);
    for (let file = 0; file < SMALL_PULL_FILES; file++)
      writeFileSync(join(tree, String(file)), `${run} ${file}\n`.repeat(1000));
    await execute([...peer, 'commit', `--branch=small-${run}`, tree]);
    await execute([...CFSTORE, '--repo', empty, 'init']);
    const seconds = async (path: string): Promise<number> =>
      (await measure([...CFSTORE, '--repo', path, 'pull', '--no-verify', `${url}/small`, `small-${run}`])).seconds;
    ratios.push((await seconds(store.path)) / (await seconds(empty)));
  }
  for (let run = 0; run < 2 * runs; run++) await untag(store, `small-${run}`);
  return median(ratios);
}

export async function cacheAtScale(bench: Bench): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const size of SIZES) {
    console.error(`cache at scale: ${formatCount(size)} objects`);
    await withSyntheticStore(size, async (repository) => {
      const opening = microsecondsEach(Array(50).fill(repository), (store) => new Cache(store).close());
      figures.push([`${formatCount(size)} objects`, '', ''], figure('opening the cache', opening / 1000, ' ms'));
      if (size === SIZES.at(-1)) {
        figures.push(...lookups(repository, size));
        const ratio = await smallPullRatio(bench, repository);
        figures.push(figure('a small pull, against one into an empty store', ratio, '×', 1.5));
      }
      await untag(repository, 'synthetic/0');
      const { seconds, peakMiB } = await measure([...CFSTORE, '--repo', repository.path, 'gc']);
      figures.push(figure('gc with compaction', seconds, ' s'), figure('its memory', peakMiB, ' MiB', 500));
    });
  }
  return figures;
}
