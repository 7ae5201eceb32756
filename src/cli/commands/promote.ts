import type { Command } from 'commander';
import type { PromoteOptions } from '../../publish/publish.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addSigning, describePublish, destinationCommand, type Flags, optionsOf } from '../publishing.js';

export function promoteCommand(program: Command, context: Context): void {
  const command = destinationCommand(program, 'promote', 'make what one published ref has the next commit of another')
    .argument('<from>', 'its ref; REF@COMMIT, to insist on that commit; or a whole commit id')
    .argument('<to>', 'the ref to move');
  addSigning(command, 'promote')
    .addHelpText('after', examples('promote s3://fleet/repo os/testing os/stable --ed25519-sign env:RELEASE_KEY'))
    .action(async (destination: string, from: string, to: string, flags: Flags<PromoteOptions>) => {
      const { promote } = await import('../../publish/publish.js');
      const result = await promote(destination, from, to, await optionsOf(flags, context));
      context.report(result, () => describePublish(result));
    });
}
