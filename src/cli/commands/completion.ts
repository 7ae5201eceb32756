import { Argument, type Command } from 'commander';
import { SCRIPTS } from '../completion/scripts.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function completionCommand(program: Command, context: Context): void {
  program
    .command('completion')
    .description('print the completion script for a shell')
    .addArgument(new Argument('<shell>', 'which one').choices(Object.keys(SCRIPTS)))
    .addHelpText('after', examples('completion bash > /etc/bash_completion.d/cfstore', 'completion fish | source'))
    .action((shell: string) => {
      const script = SCRIPTS[shell] as string;
      context.print({ shell, script }, () => [script]);
    });

  program
    .command('__complete', { hidden: true })
    .argument('[words...]')
    .action(async (words: string[]) => {
      const { complete } = await import('../completion/candidates.js');
      const result = await complete(program, words);
      context.print(result, () => [
        result.files ? 'files' : 'words',
        ...result.candidates.map(([text, description = '']) => `${text}\t${description}`),
      ]);
    });
}
