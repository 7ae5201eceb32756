import type { Command } from 'commander';
import { abbreviate } from '../../text.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { table } from '../table.js';

export function whyCommand(program: Command, context: Context): void {
  program
    .command('why')
    .description('list the refs and paths that use an object; status 1 if none does')
    .argument('<object>', 'an fs-verity digest, a path under objects/, or an OSTree checksum')
    .addHelpText('after', examples('why "$digest"'))
    .action(async (object: string) => {
      const { why } = await import('../../store/gc/usage.js');
      const uses = await why(await context.openRepository(), object, context.operation);
      const rows = uses.flatMap(({ commit, refs, role, paths }) =>
        (role === 'content' ? paths : [role === 'other' ? '' : `(its ${role})`]).map((place) => [
          refs.join(', ') || '(no ref)',
          commit ? abbreviate(commit) : '',
          place,
        ]),
      );
      context.failed = uses.length === 0;
      context.print({ uses }, () => (uses.length > 0 ? table(rows) : ['nothing uses it']));
    });
}
