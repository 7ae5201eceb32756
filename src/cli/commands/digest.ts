import { realpathSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { withContext } from '../../errors.js';
import type { Algorithm } from '../../formats/ids.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';

export function digestCommand(program: Command, context: Context): void {
  program
    .command('digest')
    .description('print the fs-verity digest of each file, by which a repository would name it')
    .argument('<files...>', 'any files')
    .addOption(new Option('--algorithm <name>', 'the hash').choices(['sha256', 'sha512']).default('sha256'))
    .addHelpText('after', examples('digest base.cfs'))
    .action(async (files: string[], { algorithm }: { algorithm: Algorithm }) => {
      const { hashFiles } = await import('../../native/hashing.js');
      const requests = files.map((file) => ({ path: realpathSync(file) }));
      const digests = (await hashFiles(requests, algorithm, context.operation.signal)).map((result, index) => {
        if (result instanceof Error)
          throw withContext(result, `cannot measure ${files[index]}`, 'Name a regular file.');
        return result.digest;
      });
      context.print({ digests }, () => digests);
    });
}
