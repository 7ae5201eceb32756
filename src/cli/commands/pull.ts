import { type Command, Option } from 'commander';
import { CfstoreError } from '../../errors.js';
import type { PullOptions } from '../../pull/pull.js';
import type { PartialPullError, PullReport } from '../../pull/report.js';
import type { Context } from '../context.js';
import { examples, SOURCE } from '../help.js';
import { addNetworkOptions, addReserveOption, addTrustOptions } from '../option-groups.js';
import { collect, integerFrom } from '../parsers.js';
import { describeCheck, describePlans, describePull } from '../pull-report.js';

type Flags = PullOptions & { dryRun?: boolean; check?: boolean };

export function pullCommand(program: Command, context: Context): void {
  const command = program
    .command('pull')
    .description('fetch commits and build their images')
    .argument('<source>', SOURCE)
    .argument(
      '[refs...]',
      "each a REF, REF@COMMIT, COMMIT or pattern such as 'app/*' (default: all that was pulled from the remote)",
    )
    .option('--all', 'pull every ref that the source has')
    .option('--prune', 'with --all or a pattern, remove the refs that the source no longer has')
    .option('--subpath <path>', 'fetch only this path in the commit, and those that the ref has; / for all', collect)
    .addOption(new Option('--check', 'say whether a verified update waits, and store nothing').conflicts('dryRun'))
    .option('--dry-run', 'print the route, the download size and the disk space, and change nothing')
    .option('--depth <n>', 'also pull this many parents, or all for -1', integerFrom(-1))
    .option('--as <name>', 'store the one ref or commit under this name')
    .option('--allow-downgrade', 'let a ref move to an older commit')
    .option('--allow-alias', 'let a ref have commits that are bound to another name, from now on')
    .option('--no-deltas', 'use no static deltas')
    .option('--no-bags', 'fetch no ranges of bags')
    .option('--require-deltas', 'fail unless deltas can do it');
  addNetworkOptions(addTrustOptions(addReserveOption(command), { summary: true }))
    .addHelpText(
      'after',
      examples(
        'pull fedora fedora/42/x86_64/iot',
        'pull --gpg-key key.asc https://example.org/repo os/base',
        'pull /ostree/repo --all',
      ),
    )
    .action(async (source: string, refs: string[], { dryRun, check, ...given }: Flags) => {
      const { checkForUpdates, planPull, pull } = await import('../../pull/pull.js');
      const options = { ...given, ...context.operation };
      if (dryRun)
        return show(context, 'print', planPull(await context.repositoryIfAny(), source, refs, options), describePlans);
      if (check)
        return show(
          context,
          'print',
          checkForUpdates(await context.repositoryIfAny(), source, refs, options),
          describeCheck,
        );
      // With no ref, only a remote of an existing repository can be meant.
      const repository = await (refs.length > 0 || given.all
        ? context.openOrCreateRepository()
        : context.repositoryIfAny());
      context.resumeHint = '. Run the same pull again to resume.';
      await show(context, 'report', pull(repository, source, refs, options), describePull);
    });
}

/** If only some refs fail, the others are reported as usual, and each failure gets a line. */
async function show<Commit>(
  context: Context,
  how: 'print' | 'report',
  pending: Promise<PullReport<Commit>>,
  describe: (report: PullReport<Commit>) => string[],
): Promise<void> {
  try {
    const report = await pending;
    context[how](report, () => describe(report));
  } catch (error) {
    if (!(error instanceof CfstoreError && 'result' in error)) throw error;
    const { result, code, message } = error as PartialPullError<Commit>;
    context[how]({ ...result, error: { code, message } }, () => describe(result));
    for (const { ref, code, problem, remedy } of result.failures) {
      const line = new CfstoreError(
        code,
        problem.startsWith(`${ref}: `) ? problem : `${ref}: ${problem}`,
        remedy ?? undefined,
      );
      context.reporter.showFailure(code, line.message, []);
    }
    context.failed = true;
  }
}
