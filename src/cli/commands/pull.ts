import { type Command, Option } from 'commander';
import { CfstoreError } from '../../errors.js';
import type { PullOptions } from '../../pull/pull.js';
import type { PartialPullError, PullReport } from '../../pull/report.js';
import type { Context } from '../context.js';
import { examples, SOURCE } from '../help.js';
import { addOptions } from '../options.js';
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
    .addOption(new Option('--check', 'say whether a verified update waits, and store nothing').conflicts('dryRun'))
    .option('--dry-run', 'print the route, the download size and the disk space, and change nothing');
  addOptions(command, 'pull')
    .addHelpText(
      'after',
      examples(
        'pull fedora fedora/42/x86_64/iot',
        'pull --gpg-key key.asc https://example.org/repo os/base',
        'pull /ostree/repo --all',
      ),
    )
    .action(async (source: string, refs: string[], { dryRun, check, ...options }: Flags) => {
      const { checkForUpdates, planPull, pull } = await import('../../pull/pull.js');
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
      const repository = await (refs.length > 0 || options.all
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
