import type { Command } from 'commander';
import type { PublishOptions } from '../../publish/publish.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { collect, hours, integerFrom } from '../parsers.js';
import {
  addPair,
  addSigningOptions,
  addTurnOptions,
  describePublish,
  destinationCommand,
  type Flags,
  optionsOf,
} from '../publishing.js';

export function publishCommand(program: Command, context: Context): void {
  const command = destinationCommand(
    program,
    'publish',
    'write or update an archive repository for any static web server',
  )
    .argument('[names...]', 'each a ref, or REV=REF (default: only add deltas and bags to what is there)')
    .option('--all', 'publish every stored ref')
    .option('--continue-history', "make each commit a child of its ref's published head")
    .option('--alias <name=ref>', 'make a ref that follows another; may be repeated', addPair)
    .option('--withdraw <ref>', 'take this ref out; may be repeated', collect)
    .option('--withdraw-missing', 'take out each ref that is not stored, as a mirror must')
    .option('--metadata <key=value>', 'add a string to the summary, where it stays', addPair)
    .option('--remove-metadata <key>', 'take a key out of the summary', collect)
    .option('--deltas <strategy>', 'incremental (the default), latest:N, scratch or none; may be repeated', collect)
    .option('--no-bags', 'make no bags')
    .option('--prune', 'remove what the kept versions do not need')
    .option(
      '--keep <n>',
      'how many earlier versions of each ref to keep (default: what deltas need, at least 1)',
      integerFrom(0),
    )
    .option('--grace <hours>', 'how long what a replaced summary needs is kept (default: 24)', hours);
  addSigningOptions(addTurnOptions(command))
    .addHelpText(
      'after',
      examples(
        'publish /srv/repo os/base --gpg-sign fleet@example.org',
        'publish s3://fleet/repo os/base --continue-history --ed25519-sign env:KEY',
        'publish /srv/repo --deltas latest:3 --prune',
        'publish /srv/mirror --all --withdraw-missing --prune',
      ),
    )
    .action(async (destination: string, names: string[], flags: Flags<PublishOptions>) => {
      const { publish } = await import('../../publish/publish.js');
      const options = await optionsOf(flags, context);
      const readsStore = names.length > 0 || options.all || options.withdrawMissing;
      const result = await publish(readsStore ? await context.openRepository() : null, destination, names, options);
      context.report(result, () => describePublish(result));
    });
}
