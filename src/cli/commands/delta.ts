import type { Command } from 'commander';
import { CfstoreError } from '../../errors.js';
import type { GenerateOptions } from '../../publish/delta/generate.js';
import type { DeltaInfo, InspectOptions } from '../../pull/routes/delta/inspect.js';
import { formatSize, formatTime, plural, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, SOURCE } from '../help.js';
import { addOptions } from '../options.js';
import { addSigning, describePublish, type Flags, optionsOf } from '../publishing.js';
import { table } from '../table.js';

export function deltaCommand(program: Command, context: Context): void {
  const delta = program.command('delta').description('make and look at static deltas');
  generateCommand(delta, context);
  addOptions(delta.command('list'), 'inspect')
    .description('list the deltas that a source offers')
    .argument('<source>', SOURCE)
    .addHelpText('after', examples('delta list https://example.org/repo'))
    .action(async (source: string, options: InspectOptions) => {
      const [{ listDeltas }, { formatDeltaName }] = await Promise.all([
        import('../../pull/routes/delta/inspect.js'),
        import('../../formats/delta/names.js'),
      ]);
      const deltas = await listDeltas(await context.repositoryIfAny(), source, options);
      context.print({ deltas }, () => deltas.map(formatDeltaName));
    });
  addOptions(delta.command('show'), 'inspect')
    .description("describe a delta's parts and fallbacks")
    .argument('<location>', "a delta's file or folder; or, with a name, a source")
    .argument('[name]', 'TO or FROM-TO, as "delta list" prints it')
    .addHelpText('after', examples('delta show update.delta'))
    .action(async (location: string, name: string | undefined, options: InspectOptions) => {
      const { showDelta } = await import('../../pull/routes/delta/inspect.js');
      const info = await showDelta(await context.repositoryIfAny(), location, name, options);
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

function generateCommand(delta: Command, context: Context): void {
  addOptions(addSigning(delta.command('generate'), 'generateDelta'), 'lockout')
    .description('compile one delta, as a single file or into an archive repository')
    .option('-o, --output <file>', 'write one file for "apply-delta", from stored commits')
    .option(
      '--dest <dest>',
      'add it to this archive repository, a directory or s3://BUCKET/PREFIX, from its own refs or commits',
    )
    .addHelpText(
      'after',
      examples('delta generate --from os/base^ --to os/base -o update.delta --ed25519-sign secret.key'),
    )
    .action(async ({ output, dest, ...flags }: Flags<GenerateOptions> & { output?: string; dest?: string }) => {
      if ((output === undefined) === (dest === undefined))
        throw new CfstoreError('USAGE', 'give either --output or --dest');
      const options = await optionsOf<GenerateOptions>(flags, context);
      if (dest !== undefined) {
        const { publish } = await import('../../publish/publish.js');
        const result = await publish(null, dest, [], {
          ...options,
          deltas: ['none'],
          bags: false,
          extraDeltas: [{ from: options.from, to: options.to }],
        });
        return context.report(result, () => describePublish({ ...result, refs: [] }));
      }
      const [{ generateDelta }, { writeOutput }] = await Promise.all([
        import('../../publish/delta/generate.js'),
        import('../files.js'),
      ]);
      const { from, to, bytes } = await generateDelta(await context.openRepository(), options);
      if (await writeOutput(output as string, bytes, context.operation))
        context.report({ from, to, size: bytes.length }, () => [
          `wrote ${formatSize(bytes.length)} to ${printable(output as string)}`,
        ]);
    });
}
