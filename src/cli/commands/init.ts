import { type Command, Option } from 'commander';
import type { InitOptions } from '../../store/init.js';
import { printable } from '../../text.js';
import { type Context, describeRepository } from '../context.js';
import { examples } from '../help.js';

export function initCommand(program: Command, context: Context): void {
  program
    .command('init')
    .description('create a repository')
    .addOption(
      new Option('--algorithm <name>', 'how objects are named (default: sha256)').choices(['sha256', 'sha512']),
    )
    .addOption(
      new Option('--verity <mode>', 'auto seals objects where the filesystem can')
        .choices(['auto', 'require', 'off'])
        .default('auto'),
    )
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
