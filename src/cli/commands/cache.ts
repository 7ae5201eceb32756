import type { Command } from 'commander';
import type { CacheHit, CacheStats } from '../../store/cache/operations.js';
import { abbreviate, formatCount, formatSize, plural } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { table } from '../table.js';

export function cacheCommand(program: Command, context: Context): void {
  const cache = program.command('cache').description('the index that lets a pull skip what is stored');
  const library = (): Promise<typeof import('../../store/cache/operations.js')> =>
    import('../../store/cache/operations.js');

  cache
    .command('stats')
    .description('show its maps and its filter')
    .addHelpText('after', examples('cache stats'))
    .action(async () => {
      const stats = await (await library()).cacheStats(await context.openRepository(), context.operation);
      context.print(stats, () => describeStats(stats).map((line) => context.nameRepository(line)));
    });
  cache
    .command('lookup')
    .description('say whether a pull would reuse an object; status 1 if not')
    .argument('<id>', 'an OSTree checksum')
    .addHelpText('after', examples('cache lookup "$checksum"'))
    .action(async (id: string) => {
      const hit = await (await library()).cacheLookup(await context.openRepository(), id, context.operation);
      context.failed = hit === null;
      context.print({ found: hit !== null, ...hit }, () => [hit ? describeHit(hit) : 'not in the cache']);
    });
  for (const [name, operation, description] of [
    ['update', 'updateCache', 'index the commits it lacks, and rebuild it if it is damaged'],
    ['compact', 'compactCache', 'rewrite it as one map of each kind'],
  ] as const) {
    cache
      .command(name)
      .description(description)
      .addHelpText('after', examples(`cache ${name}`))
      .action(async () => {
        const result = await (await library())[operation](await context.openRepository(), context.operation);
        const done = result.indexed > 0 ? `indexed ${plural(result.indexed, 'commit')}` : 'no commit needed indexing';
        context.report(result, () => [
          `${done}; the cache has ${plural(result.stats.maps.length, 'map')} (${formatSize(result.stats.bytes)})`,
        ]);
      });
  }
}

function describeHit(hit: CacheHit): string {
  if (hit.kind === 'directory') return `directory metadata, ${formatSize(hit.size)}`;
  const where = hit.digest ? `in object ${hit.digest}` : 'inline';
  return `${hit.kind}, mode ${hit.mode.toString(8)}, owner ${hit.uid}:${hit.gid}, ${formatSize(hit.size)} ${where}`;
}

function describeStats({ maps, filter, commits, bytes, damage }: CacheStats): string[] {
  if (damage) return [`the cache is damaged: ${damage}`, 'Run "cfstore cache update" to rebuild it.'];
  if (!filter) return [`there is no cache; ${plural(commits.pending, 'commit')} to index`];
  const percent = (share: number): string => `${(100 * share).toFixed(2)}%`;
  const rows = maps.map((map) => [map.kind, abbreviate(map.digest), formatCount(map.entries), formatSize(map.bytes)]);
  return [
    ...table([['map of', 'object', 'entries', 'size'], ...rows], [2, 3]),
    '',
    ...table([
      ['commits', `${formatCount(commits.indexed)} indexed, ${formatCount(commits.pending)} pending`],
      ['stale', `${formatCount(commits.stale)} (${percent(commits.stale / (commits.indexed || 1))})`],
      ['filter', `${formatCount(filter.ids)} of ${formatCount(filter.capacity)} ids`],
      ['false positives', percent(filter.falsePositiveRate)],
      ['total size', formatSize(bytes)],
    ]),
  ];
}
