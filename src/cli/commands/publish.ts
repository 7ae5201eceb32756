import type { Command } from 'commander';
import type { PublishOptions } from '../../publish/publish.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addSigning, describePublish, destinationCommand, type Flags, optionsOf } from '../publishing.js';

export function publishCommand(program: Command, context: Context): void {
  const command = destinationCommand(
    program,
    'publish',
    'write or update an archive repository for any static web server',
  ).argument('[names...]', 'each a ref, or REV=REF (default: only add deltas and bags to what is there)');
  addSigning(command, 'publish')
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
