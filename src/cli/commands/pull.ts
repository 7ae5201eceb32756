import type { Command } from 'commander';
import type { PullOptions } from '../../pull/pull.js';
import type { Context } from '../context.js';
import { examples, SOURCE } from '../help.js';
import { addNetworkOptions, addReserveOption, addTrustOptions } from '../option-groups.js';
import { integerFrom } from '../parsers.js';
import { describePlans, describePull } from '../pull-report.js';

export function pullCommand(program: Command, context: Context): void {
  const command = program
    .command('pull')
    .description('fetch commits and build their images')
    .argument('<source>', SOURCE)
    .argument('[refs...]', 'each a REF, REF@COMMIT or COMMIT (default: all that was pulled from the remote)')
    .option('--dry-run', 'print the route, the download size and the disk space, and change nothing')
    .option('--depth <n>', 'also pull this many parents, or all for -1', integerFrom(-1))
    .option('--as <name>', 'store the one ref or commit under this name')
    .option('--allow-downgrade', 'let a ref move to an older commit')
    .option('--no-deltas', 'use no static deltas')
    .option('--no-bags', 'fetch no ranges of bags')
    .option('--require-deltas', 'fail unless deltas can do it');
  addNetworkOptions(addTrustOptions(addReserveOption(command), { summary: true }))
    .addHelpText(
      'after',
      examples(
        'pull fedora fedora/42/x86_64/iot',
        'pull --gpg-key key.asc https://example.org/repo os/base',
        'pull /ostree/repo os/base --as current',
      ),
    )
    .action(async (source: string, refs: string[], { dryRun, ...given }: PullOptions & { dryRun?: boolean }) => {
      const { planPull, pull } = await import('../../pull/pull.js');
      const options = { ...given, ...context.operation };
      if (dryRun) {
        const report = await planPull(await context.repositoryIfAny(), source, refs, options);
        return context.print(report, () => describePlans(report));
      }
      // With no ref, only a remote of an existing repository can be meant.
      const repository = await (refs.length > 0 ? context.openOrCreateRepository() : context.repositoryIfAny());
      context.resumeHint = '. Run the same pull again to resume.';
      const result = await pull(repository, source, refs, options);
      context.report(result, () => describePull(result));
    });
}
