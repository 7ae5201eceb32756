import type { Command } from 'commander';
import { abbreviate } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';

export function tagCommand(program: Command, context: Context): void {
  program
    .command('tag')
    .description('point a ref at a stored commit')
    .argument('<rev>', REVISION)
    .argument('<name>', 'the ref to create or move')
    .addHelpText('after', examples('tag os/base known-good'))
    .action(async (revision: string, name: string) => {
      const { tag } = await import('../../store/refs/refs.js');
      const ref = await tag(await context.openRepository(), revision, name, context.operation);
      context.report(ref, () => [`${ref.name} is now ${abbreviate(ref.commit)}`]);
    });
}
