import { Command, Option } from 'commander';
import { packageVersion } from '../version.js';
import { applyDeltaCommand } from './commands/apply-delta.js';
import { cacheCommand } from './commands/cache.js';
import { commitCommand } from './commands/commit.js';
import { deltaCommand } from './commands/delta.js';
import { duCommand } from './commands/du.js';
import { dumpCommand } from './commands/dump.js';
import { fsckCommand } from './commands/fsck.js';
import { gcCommand } from './commands/gc.js';
import { historyCommand } from './commands/history.js';
import { imageCommand } from './commands/image.js';
import { initCommand } from './commands/init.js';
import { mkimageCommand } from './commands/mkimage.js';
import { mountCommand } from './commands/mount.js';
import { publishCommand } from './commands/publish.js';
import { pullCommand } from './commands/pull.js';
import { refsCommand } from './commands/refs.js';
import { remoteCommand } from './commands/remote.js';
import { revParseCommand } from './commands/rev-parse.js';
import { rollbackCommand } from './commands/rollback.js';
import { showCommand } from './commands/show.js';
import { tagCommand } from './commands/tag.js';
import { umountCommand } from './commands/umount.js';
import { untagCommand } from './commands/untag.js';
import { whyCommand } from './commands/why.js';
import type { Context } from './context.js';
import { nonEmpty, nonNegativeNumber } from './parsers.js';

/** In the order of the help. Each loads its part of the library only when it runs, so that start-up stays short. */
const COMMANDS = [
  initCommand,
  pullCommand,
  applyDeltaCommand,
  remoteCommand,
  deltaCommand,
  refsCommand,
  revParseCommand,
  tagCommand,
  untagCommand,
  showCommand,
  historyCommand,
  rollbackCommand,
  imageCommand,
  mkimageCommand,
  dumpCommand,
  mountCommand,
  umountCommand,
  duCommand,
  whyCommand,
  gcCommand,
  fsckCommand,
  cacheCommand,
  commitCommand,
  publishCommand,
];

export function createProgram(context: Context): Command {
  const program = new Command('cfstore')
    .description('Pull OSTree commits into a composefs repository, and mount them as EROFS images.')
    .version(packageVersion())
    .option('--repo <dir>', 'the repository (default: $CFSTORE_REPO, else where cfsctl looks)', nonEmpty)
    .option('--json', 'print the result, or the error, as one JSON document')
    .addOption(new Option('-q, --quiet', 'print only results, warnings and errors').conflicts('verbose'))
    .option('-v, --verbose', 'print a stack trace with an error')
    .option('--lock-timeout <seconds>', "give up if the repository's lock is not free by then", nonNegativeNumber)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => {} })
    .exitOverride();
  context.globals = program.opts();
  for (const define of COMMANDS) define(program, context);
  return program;
}
