import type { Command } from 'commander';
import { CfstoreError } from '../../errors.js';
import type { RepairOptions, RepairResult } from '../../pull/repair.js';
import type { Affected, Problem } from '../../store/fsck/findings.js';
import type { FsckResult } from '../../store/fsck/fsck.js';
import { abbreviate, formatSize, plural, printable, showName } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';

export function fsckCommand(program: Command, context: Context): void {
  const command = program
    .command('fsck')
    .description('check every object, commit, image and ref')
    .option('--repair', 'rebuild what is derived, and fetch what is damaged again');
  addOptions(command, 'repair')
    .addHelpText('after', examples('fsck', 'fsck --quick', 'fsck --repair'))
    .action(async ({ repair, ...options }: RepairOptions & { repair?: boolean }) => {
      if (options.from !== undefined && !repair) throw new CfstoreError('USAGE', '--from goes with --repair');
      const run = repair
        ? (await import('../../pull/repair.js')).repair
        : (await import('../../store/fsck/fsck.js')).fsck;
      const result = await run(await context.openRepository(), options);
      context.failed = result.problems.length > 0;
      context[context.failed ? 'print' : 'report'](result, () => describe(result, context));
    });
}

function describeAffected({ entry, commit, refs, paths }: Affected): string[] {
  const owner = refs.length > 0 ? refs.join(', ') : commit ? `commit ${abbreviate(commit)}` : entry;
  return paths.length > 0 ? paths.map((path) => `  affects ${owner}: ${showName(path)}`) : [`  affects ${owner}`];
}

function describeProblem(prefix: string, { subject, message, affected }: Problem): string[] {
  return [`${prefix}${subject}: ${message}`, ...affected.flatMap(describeAffected)];
}

function describe(result: FsckResult | RepairResult, context: Context): string[] {
  const { objects, bytes, commits, problems } = result;
  const repairs = 'repaired' in result ? result : null;
  const found = problems.length === 0 ? 'no problems' : plural(problems.length, 'problem');
  const done = repairs?.repaired.length
    ? ` left, ${repairs.repaired.length} repaired, ${plural(repairs.fetchedFiles, 'file')} fetched`
    : '';
  const advice = problems.length > 0 && !repairs ? context.nameRepository('; run "cfstore fsck --repair"') : '';
  return [
    ...(repairs?.repaired ?? []).flatMap((problem) => describeProblem('repaired ', problem)),
    ...problems.flatMap((problem) => describeProblem('', problem)),
    `checked ${plural(commits, 'commit')} and ${plural(objects, 'object')} (${formatSize(bytes)}): ${found}${done}${advice}`,
  ].map(printable);
}
