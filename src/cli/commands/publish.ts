import type { Command } from 'commander';
import type { PublishOptions } from '../../publish/publish.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { collect, integerFrom } from '../parsers.js';
import { addSigningOptions, describePublish } from '../publishing.js';

export function publishCommand(program: Command, context: Context): void {
  const command = program
    .command('publish')
    .description('write or update an archive repository for any static web server')
    .argument('<dest>', 'its directory')
    .argument('[names...]', 'each a ref, or REV=REF (default: only add deltas and bags to what is there)')
    .option('--deltas <strategy>', 'incremental (the default), latest:N, scratch or none; may be repeated', collect)
    .option('--no-bags', 'make no bags')
    .option('--prune', 'remove what the kept versions do not need')
    .option(
      '--keep <n>',
      'how many earlier versions of each ref to keep (default: what deltas need, at least 1)',
      integerFrom(0),
    );
  addSigningOptions(command)
    .addHelpText(
      'after',
      examples('publish /srv/repo os/base --gpg-sign fleet@example.org', 'publish /srv/repo --deltas latest:3 --prune'),
    )
    .action(async (destination: string, names: string[], options: PublishOptions) => {
      const { publish } = await import('../../publish/publish.js');
      const result = await publish(names.length > 0 ? await context.openRepository() : null, destination, names, {
        ...options,
        ...context.operation,
      });
      context.report(result, () => describePublish(result));
    });
}
