import type { Command } from 'commander';
import type { InitOptions } from '../../store/init.js';
import { printable } from '../../text.js';
import { type Context, describeRepository } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';

export function initCommand(program: Command, context: Context): void {
  const command = program.command('init').description('create a repository');
  addOptions(command, 'init')
    .addHelpText('after', examples('--repo /var/lib/images init --verity require'))
    .action(async (options: InitOptions) => {
      const { initRepository } = await import('../../store/init.js');
      const { repository, created } = await initRepository(context.globals.repo, options);
      const { path, algorithm, sealed } = repository;
      context.report({ path, algorithm, sealed, created }, () => [
        printable(`${created ? 'created' : 'there is already'} ${describeRepository(repository)}`),
      ]);
    });
}
