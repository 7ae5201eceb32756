import type { Command } from 'commander';
import type { Affected } from '../../store/fsck/findings.js';
import type { FsckResult } from '../../store/fsck/fsck.js';
import { abbreviate, formatSize, plural, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function fsckCommand(program: Command, context: Context): void {
  program
    .command('fsck')
    .description('check every object, commit, image and ref')
    .addHelpText('after', examples('fsck'))
    .action(async () => {
      const { fsck } = await import('../../store/fsck/fsck.js');
      const result = await fsck(await context.openRepository(), context.operation);
      context.failed = result.problems.length > 0;
      context[context.failed ? 'print' : 'report'](result, () => describe(result));
    });
}

function describeAffected({ entry, commit, refs, paths }: Affected): string[] {
  const owner = refs.length > 0 ? refs.join(', ') : commit ? `commit ${abbreviate(commit)}` : entry;
  return paths.length > 0 ? paths.map((path) => `  affects ${owner}: ${path}`) : [`  affects ${owner}`];
}

function describe({ objects, bytes, commits, problems }: FsckResult): string[] {
  const verdict = problems.length === 0 ? 'no problems' : plural(problems.length, 'problem');
  return [
    ...problems.flatMap(({ subject, message, affected }) => [
      `${subject}: ${message}`,
      ...affected.flatMap(describeAffected),
    ]),
    `checked ${plural(commits, 'commit')} and ${plural(objects, 'object')} (${formatSize(bytes)}): ${verdict}`,
  ].map(printable);
}
