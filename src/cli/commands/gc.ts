import type { Command } from 'commander';
import type { GcOptions, GcResult } from '../../store/gc/gc.js';
import { formatSize, plural } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';

export function gcCommand(program: Command, context: Context): void {
  const command = program.command('gc').description('delete what no ref or mount uses, and compact the cache');
  addOptions(command, 'gc')
    .addHelpText('after', examples('gc --dry-run'))
    .action(async (options: GcOptions) => {
      const { gc } = await import('../../store/gc/gc.js');
      const result = await gc(await context.openRepository(), options);
      context[result.dryRun ? 'print' : 'report'](result, () => describe(result));
    });
}

function describe({ dryRun, removedCommits, removedObjects, freedBytes, staging, cache }: GcResult): string[] {
  const removed = dryRun ? 'would remove' : 'removed';
  const lines = [
    `${removed} ${plural(removedCommits.length, 'commit')} and ${plural(removedObjects, 'object')} (${formatSize(freedBytes)})`,
  ];
  if (staging.freedBytes > 0) lines.push(`${removed} ${formatSize(staging.freedBytes)} that interrupted commands left`);
  if (staging.keptBytes > 0)
    lines.push(`kept ${formatSize(staging.keptBytes)} for an interrupted pull; --staging-hours 0 removes it`);
  const footprint = ({ fileMaps, bytes }: GcResult['cache']['before']): string =>
    `${plural(fileMaps, 'map')} of files (${formatSize(bytes)})`;
  if (!cache.compacted) lines.push(`the cache stays at ${footprint(cache.before)}`);
  else if (cache.after) lines.push(`compacted the cache from ${footprint(cache.before)} to ${footprint(cache.after)}`);
  else lines.push(`would compact the cache, now ${footprint(cache.before)}`);
  return lines;
}
