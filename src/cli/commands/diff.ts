import type { Command } from 'commander';
import type { Change, Diff } from '../../store/browse/diff.js';
import { formatCount, formatSize, plural, showName } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { jsonWithList } from '../json.js';
import { type Colour, columnsOf, fold, paint } from '../terminal.js';

const MARKS: Record<Change['change'], [Colour, string]> = {
  added: ['green', 'A'],
  removed: ['red', 'D'],
  modified: ['yellow', 'M'],
};

export function diffCommand(program: Command, context: Context): void {
  program
    .command('diff')
    .description('list the paths that differ between two commits, and the bytes that the second adds')
    .argument('<from>', REVISION)
    .argument('[to]', `${REVISION}. Without it, <from> is compared with its parent`)
    .option('--stat', 'print only the totals')
    .addHelpText('after', examples('diff os/base os/devel', 'diff --stat os/base'))
    .action(async (first: string, second: string | undefined, { stat }: { stat?: boolean }) => {
      const { diff } = await import('../../store/browse/diff.js');
      const [from, to] = second === undefined ? [`${first}^`, first] : [first, second];
      const { changes, ...rest } = await diff(await context.openRepository(), from, to, context.operation);
      const counts = { added: 0, removed: 0, modified: 0 };
      for (const { change } of changes) counts[change]++;
      const totals = { ...rest, counts };
      if (stat)
        return context.print(totals, () => [fold(describeTotals(counts, rest.newContent), columnsOf(process.stdout))]);
      if (context.globals.json) return context.stream(jsonWithList(totals, 'changes', changes));
      await context.stream(lines(changes));
      // Not on stdout, where a script expects a path on every line.
      context.reporter.show({ type: 'notice', message: describeTotals(counts, rest.newContent) });
    });
}

function* lines(changes: Iterable<Change>): Generator<string> {
  for (const { change, path } of changes) yield `${paint(process.stdout, ...MARKS[change])}    ${showName(path)}\n`;
}

function describeTotals(counts: Record<Change['change'], number>, { files, bytes }: Diff['newContent']): string {
  const paths = Object.entries(counts).map(([change, count]) => `${formatCount(count)} ${change}`);
  return `${paths.join(', ')}; ${formatSize(bytes)} of new content in ${plural(files, 'file')}`;
}
