import type { Command } from 'commander';
import type { DeltaInfo, InspectOptions } from '../../pull/delta/inspect.js';
import { formatSize, formatTime, plural } from '../../text.js';
import type { Context } from '../context.js';
import { examples, SOURCE } from '../help.js';
import { addNetworkOptions } from '../option-groups.js';
import { table } from '../table.js';

export function deltaCommand(program: Command, context: Context): void {
  const delta = program.command('delta').description('look at static deltas');
  addNetworkOptions(
    delta.command('list').description('list the deltas that a source offers').argument('<source>', SOURCE),
  )
    .addHelpText('after', examples('delta list https://example.org/repo'))
    .action(async (source: string, options: InspectOptions) => {
      const [{ listDeltas }, { formatDeltaName }] = await Promise.all([
        import('../../pull/delta/inspect.js'),
        import('../../formats/delta/names.js'),
      ]);
      const deltas = await listDeltas(await context.repositoryIfAny(), source, { ...options, ...context.operation });
      context.print({ deltas }, () => deltas.map(formatDeltaName));
    });
  const show = delta
    .command('show')
    .description("describe a delta's parts and fallbacks")
    .argument('<location>', "a delta's file or folder; or, with a name, a source")
    .argument('[name]', 'TO or FROM-TO, as "delta list" prints it');
  addNetworkOptions(show)
    .addHelpText('after', examples('delta show update.delta'))
    .action(async (location: string, name: string | undefined, options: InspectOptions) => {
      const { showDelta } = await import('../../pull/delta/inspect.js');
      const info = await showDelta(await context.repositoryIfAny(), location, name, {
        ...options,
        ...context.operation,
      });
      context.print(info, () => describe(info));
    });
}

function describe(info: DeltaInfo): string[] {
  const sizes = ({ size, contentSize }: { size: number; contentSize: number }): string =>
    `${formatSize(size)}, making ${formatSize(contentSize)}`;
  return table([
    ['from', info.from ?? 'scratch'],
    ['to', info.to],
    ['made', `${formatTime(info.timestamp)}, ${info.endianness}-endian`],
    ...info.signedWith.map((engine) => ['signed with', engine]),
    ...info.parts.map((part, index) => [
      `part ${index}`,
      `${sizes(part)} in ${plural(part.objects, 'object')}${part.inline ? ', inline' : ''}`,
    ]),
    ...info.fallbacks.map((fallback) => ['fallback', `${sizes(fallback)}: ${fallback.id}`]),
    ['total', sizes(info)],
  ]);
}
