/* The delta compiler: pair files, choose recipes, group like with like, pack, and try the result. */

import { availableParallelism } from 'node:os';
import { forEachConcurrently } from '../../concurrency.js';
import { CfstoreError } from '../../errors.js';
import { compareStrings, EMPTY } from '../../formats/bytes.js';
import type { Fallback, PartHeader, Superblock } from '../../formats/delta/superblock.js';
import type { Checksum } from '../../formats/ids.js';
import { checksumOf } from '../../formats/ids.js';
import { MiB, tooLarge } from '../../formats/limits.js';
import type { FileHeader } from '../../formats/ostree/file.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import type { XzSettings } from '../../native/addon.js';
import { xzEncode } from '../../native/compression.js';
import { MAX_DIFF_INPUT } from '../../native/differ.js';
import { MemoryBudget } from '../../native/memory-budget.js';
import { type OperationOptions, progressReporter } from '../../operation.js';
import type { Options } from '../../options/table.js';
import { neededToFetch } from '../../pull/memory-needs.js';
import { sum } from '../../text.js';
import { type FileReader, metadataBytes, objectsInPathOrder, type Placed } from '../readers.js';
import { type PairedFile, pairWith, resemblesAny } from './pairing.js';
import { PartWriter } from './part-writer.js';
import { type Recipe, smallestRecipe } from './recipes.js';
import { RECIPE_COSTS, Sizing } from './sizing.js';
import { tryPart } from './trial.js';

/** A file with no likeness that is larger than this is left to be fetched, and resumed, on its own. */
const FALLBACK_ABOVE = 32 * MiB;
/** The memory that an object takes while it is listed, with its path and its header. */
const ITEM_SIZE = 500;
const X86_MACHINES = [3, 62];

/** Each kind of content gets parts of its own, with the settings that suit it. */
const GROUPS = {
  data: { literalContextBits: 4, positionBits: 0, niceLength: 128, x86: false },
  patches: { literalContextBits: 1, positionBits: 0, niceLength: 273, x86: false },
  x86: { literalContextBits: 2, positionBits: 0, niceLength: 128, x86: true },
} satisfies Record<string, Omit<XzSettings, 'dictionarySize'>>;
/** A smaller group does not pay for a part, and a request, of its own. */
const MIN_GROUP_SIZE = 512 * 1024;

interface Item extends Placed {
  /** Null for a directory object. */
  header: FileHeader | null;
  recipe: Recipe;
  group: keyof typeof GROUPS;
  /** What it makes, and what it takes up in an unpacked part. */
  size: number;
  weight: number;
  /** What it costs as a single object. */
  servedSize: number;
}

export interface DeltaJob {
  from: CommitTree | null;
  to: CommitTree;
  reader: FileReader;
  commitMeta: Buffer | null;
  /** False for a delta that must be complete in itself. */
  allowFallbacks: boolean;
  label: string;
}

export interface CompiledDelta {
  superblock: Omit<Superblock, 'bigEndian' | 'signed'>;
  /** The file of each part. */
  parts: Buffer[];
  /** What the same objects cost singly. */
  singly: { requests: number; downloadBytes: number };
}

function heldFor({ from, to }: DeltaJob): number {
  return sum(from ? [from, to] : [to], ({ table: { size, dataBytes } }) => {
    return neededToFetch({ objects: size, dataBytes, absent: 0, staged: 0 }) + ITEM_SIZE * size;
  });
}

export async function compileDelta(
  job: DeltaJob,
  options: OperationOptions & Options<'memory'>,
): Promise<CompiledDelta> {
  const { from, to, reader, commitMeta } = job;
  if (from?.id === to.id) throw new CfstoreError('USAGE', 'a delta needs two different commits');
  const sizing = new Sizing(new MemoryBudget(options.memory), heldFor(job));
  const items = await chooseRecipes(job, sizing, options);
  const isFallback = ({ header, recipe, size }: Item): boolean =>
    job.allowFallbacks &&
    header !== null &&
    recipe.kind === 'splice' &&
    (size > FALLBACK_ABOVE || (size > sizing.partSize && !sizing.fits(sizing.packingCost(size))));
  const fallbacks = items
    .filter(isFallback)
    .map(({ id, size, servedSize }): Fallback => ({ id, size: servedSize, contentSize: size }));
  const batches = divideIntoParts(
    items.filter((item) => !isFallback(item)),
    sizing.partSize,
  );

  const headers: PartHeader[] = [];
  const parts: Buffer[] = [];
  const progress = progressReporter(options, job.label, 'bytes');
  const weightOf = (batch: Item[]): number => sum(batch, ({ weight }) => weight);
  const total = sum(batches, weightOf);
  let done = 0;
  const pack = async ([index, batch]: [number, Item[]], signal: AbortSignal): Promise<void> => {
    const file = await packPart(job, batch, sizing.dictionarySize, signal);
    const objects = batch.map(({ id, type }) => ({ id, type }));
    const header = {
      index,
      checksum: checksumOf(file),
      size: file.length,
      contentSize: sum(batch, ({ size }) => size),
      objects,
      inline: null,
    };
    await tryPart(file, header, reader, signal);
    [headers[index], parts[index]] = [header, file];
    sizing.keep(file.length);
    done += weightOf(batch);
    progress(done, total);
  };
  const packInTurn = (entry: [number, Item[]], signal: AbortSignal): Promise<void> =>
    sizing.run(sizing.packingCost(weightOf(entry[1])), `compiling ${job.label}`, () => pack(entry, signal));
  await forEachConcurrently([...batches.entries()], availableParallelism(), packInTurn, options.signal);

  // The commit's own time, so that the same delta has the same bytes.
  const timestamp = Number(to.commit.timestamp);
  const superblock = {
    from: from?.id ?? null,
    to: to.id,
    timestamp,
    commit: to.bytes,
    commitMeta,
    parts: headers,
    fallbacks,
  };
  const downloadBytes = sum(items, ({ servedSize }) => servedSize);
  return { superblock, parts, singly: { requests: items.length, downloadBytes } };
}

async function chooseRecipes(
  { from, to, reader, allowFallbacks, label }: DeltaJob,
  sizing: Sizing,
  options: OperationOptions,
): Promise<Item[]> {
  const before = from ? objectsInPathOrder(from) : [];
  // Listing it has given a row to each object that it reaches.
  const isNew = (id: Checksum): boolean => !from?.table.ids.hasHex(id);
  const added = objectsInPathOrder(to, isNew);
  await reader.prefetch?.(
    added.flatMap(({ id, type }) => (type === 'file' ? id : [])),
    'content',
  );
  const items: Item[] = [];
  for (const object of added) {
    const header = object.type === 'file' ? await reader.header(object.id) : null;
    const size = header ? header.size || header.target.length : metadataBytes(to, object.id).length;
    if (size > MAX_DIFF_INPUT && !allowFallbacks) throw tooLarge(`the file ${object.path}`, MAX_DIFF_INPUT);
    const servedSize = header ? await reader.servedSize(object.id) : size;
    items.push({ ...object, header, recipe: { kind: 'splice' }, group: 'data', size, weight: size, servedSize });
  }

  const files = items.filter(({ header }) => header && header.size > 0 && header.size <= MAX_DIFF_INPUT);
  const sources = await possibleSources(reader, before, files);
  const findSource = pairWith(sources);
  const sourceSizes = new Map(sources.map(({ id, size }) => [id, size]));
  await reader.prefetch?.([...new Set(files.flatMap((file) => findSource(file) ?? []))], 'content');
  const progress = progressReporter(options, label, 'files');
  let done = 0;
  const choose = async (item: Item, source: Checksum | null, mayPatch: boolean): Promise<void> => {
    const content = await reader.content(item.id);
    if (source) item.recipe = await smallestRecipe(source, await reader.content(source), content, mayPatch);
    if (item.recipe.kind !== 'splice') {
      item.weight = item.recipe.length;
      sizing.keep(item.recipe.packed.length);
    }
    item.group =
      item.recipe.kind === 'bsdiff' && isElf(content)
        ? 'patches'
        : item.recipe.kind === 'splice' && isX86(content)
          ? 'x86'
          : 'data';
  };
  const chooseInTurn = async (item: Item): Promise<void> => {
    const source = findSource(item) ?? null;
    const costOf = (kind: Recipe['kind']): number =>
      RECIPE_COSTS[kind](source ? (sourceSizes.get(source) as number) : 0, item.size);
    // A patch is as long as its file, so the part that it goes into must fit as well.
    const kinds = source && sizing.fits(sizing.packingCost(item.size)) ? (['bsdiff', 'rollsum'] as const) : [];
    const best = kinds.find((kind) => sizing.fits(costOf(kind)));
    const cost = costOf(best ?? 'splice');
    if (sizing.fits(cost))
      await sizing.run(cost, `compiling ${label}`, () => choose(item, best ? source : null, best === 'bsdiff'));
    progress(++done, files.length);
  };
  await forEachConcurrently(files, availableParallelism(), chooseInTurn, options.signal);
  return items;
}

/** An old file's header may cost a request, so only those are read whose paths could pair them with a new one. */
async function possibleSources(reader: FileReader, before: Placed[], files: Placed[]): Promise<PairedFile[]> {
  const usable = async (isWanted: (path: string) => boolean): Promise<PairedFile[]> => {
    const wanted = before.filter(({ type, path }) => type === 'file' && isWanted(path));
    await reader.prefetch?.(
      wanted.map(({ id }) => id),
      'header',
    );
    const sources: PairedFile[] = [];
    for (const { id, path } of wanted) {
      const { size, mode } = await reader.header(id);
      // A client that is not root cannot read a source file unless everyone can.
      if (size > 0 && size <= MAX_DIFF_INPUT && mode & 0o004) sources.push({ id, path, size });
    }
    return sources;
  };
  const paths = new Set(files.map(({ path }) => path));
  const inPlace = new Set((await usable((path) => paths.has(path))).map(({ path }) => path));
  const resembles = resemblesAny(files.filter(({ path }) => !inPlace.has(path)));
  return usable((path) => inPlace.has(path) || resembles(path));
}

function isElf(content: Buffer): boolean {
  return content.length > 20 && content.toString('latin1', 0, 4) === '\x7fELF';
}

function isX86(content: Buffer): boolean {
  return isElf(content) && X86_MACHINES.includes(content.readUInt16LE(18));
}

/** Files of one type lie together, and in path order within it, so that the dictionary holds their like. */
function divideIntoParts(items: Item[], partSize: number): Item[][] {
  const typeOf = ({ header, path, recipe }: Item): string =>
    header ? `${recipe.kind} ${/\.[a-z]\w{0,7}$/i.exec(path)?.[0] ?? ''}` : '';
  const sizeOfGroup = new Map(
    Object.keys(GROUPS).map((name) => [name, sum(items, ({ group, weight }) => (group === name ? weight : 0))]),
  );
  for (const item of items) if ((sizeOfGroup.get(item.group) as number) < MIN_GROUP_SIZE) item.group = 'data';

  return Object.keys(GROUPS).flatMap((name) => {
    const members = items.filter(({ group }) => group === name).map((item): [string, Item] => [typeOf(item), item]);
    const parts: Item[][] = [];
    let filled = Number.POSITIVE_INFINITY;
    for (const [, item] of members.sort(([a], [b]) => compareStrings(a, b))) {
      if (filled + item.weight > partSize) {
        parts.push([]);
        filled = 0;
      }
      parts.at(-1)?.push(item);
      filled += item.weight + 64;
    }
    return parts;
  });
}

async function packPart(
  { to, reader }: DeltaJob,
  batch: Item[],
  largestDictionary: number,
  signal: AbortSignal,
): Promise<Buffer> {
  const writer = new PartWriter();
  for (const { id, header, recipe } of batch) {
    const isWhole = header && !header.target && recipe.kind === 'splice';
    if (header) writer.addFile(header, recipe, isWhole ? await reader.content(id) : EMPTY);
    else writer.addMetadata(metadataBytes(to, id));
  }
  const body = writer.finish();
  const dictionarySize = Math.min(largestDictionary, Math.max(4096, body.length));
  return Buffer.concat([
    Buffer.from('x'),
    await xzEncode(body, { ...GROUPS[(batch[0] as Item).group], dictionarySize }, signal),
  ]);
}
