import type { Command } from 'commander';
import type { PullOptions } from '../../pull/pull.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { integerFrom } from '../parsers.js';
import { describePull } from '../pull-report.js';

export function pullCommand(program: Command, context: Context): void {
  program
    .command('pull')
    .description('fetch commits and build their images')
    .argument('<source>', 'a URL, or the path of a local OSTree repository')
    .argument('[refs...]', 'each a REF, REF@COMMIT or COMMIT')
    .option('--no-verify', 'accept commits without checking signatures')
    .option('--depth <n>', 'also pull this many parents, or all for -1', integerFrom(-1))
    .option('--as <name>', 'store the one ref or commit under this name')
    .addHelpText(
      'after',
      examples('pull --no-verify https://example.org/repo os/base', 'pull /ostree/repo os/base --as current'),
    )
    .action(async (source: string, refs: string[], options: PullOptions) => {
      const { pull } = await import('../../pull/pull.js');
      const repository = await context.openOrCreateRepository();
      context.resumeHint = '. Run the same pull again to resume.';
      const result = await pull(repository, source, refs, { ...options, ...context.operation });
      context.report(result, () => describePull(result));
    });
}
