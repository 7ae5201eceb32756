import { Command, Option } from 'commander';
import { packageVersion } from '../version.js';
import { applyDeltaCommand } from './commands/apply-delta.js';
import { bootCommand } from './commands/boot.js';
import { cacheCommand } from './commands/cache.js';
import { catCommand } from './commands/cat.js';
import { changesCommand } from './commands/changes.js';
import { checkoutCommand } from './commands/checkout.js';
import { commitCommand } from './commands/commit.js';
import { completionCommand } from './commands/completion.js';
import { deltaCommand } from './commands/delta.js';
import { deployCommand } from './commands/deploy.js';
import { diffCommand } from './commands/diff.js';
import { digestCommand } from './commands/digest.js';
import { duCommand } from './commands/du.js';
import { dumpCommand } from './commands/dump.js';
import { fsckCommand } from './commands/fsck.js';
import { gcCommand } from './commands/gc.js';
import { historyCommand } from './commands/history.js';
import { imageCommand } from './commands/image.js';
import { initCommand } from './commands/init.js';
import { logCommand } from './commands/log.js';
import { lsCommand } from './commands/ls.js';
import { manCommand } from './commands/man.js';
import { mkimageCommand } from './commands/mkimage.js';
import { mountCommand } from './commands/mount.js';
import { prepareBootCommand } from './commands/prepare-boot.js';
import { promoteCommand } from './commands/promote.js';
import { publishCommand } from './commands/publish.js';
import { pullCommand } from './commands/pull.js';
import { refsCommand } from './commands/refs.js';
import { remoteCommand } from './commands/remote.js';
import { revParseCommand } from './commands/rev-parse.js';
import { rollbackCommand } from './commands/rollback.js';
import { showCommand } from './commands/show.js';
import { statusCommand } from './commands/status.js';
import { tagCommand } from './commands/tag.js';
import { umountCommand } from './commands/umount.js';
import { untagCommand } from './commands/untag.js';
import { whyCommand } from './commands/why.js';
import type { Context } from './context.js';
import { addGroupExamples, addHelpCommand, examples, helpLayout } from './help.js';
import { addOptions, refuseEmptyPlaces } from './options.js';
import { PROGRESS_STYLES } from './reporter.js';

/** In the order of the help. Each loads its part of the library only when it runs, so that start-up stays short. */
const COMMANDS: Record<string, (program: Command, context: Context) => void> = {
  init: initCommand,
  pull: pullCommand,
  'apply-delta': applyDeltaCommand,
  remote: remoteCommand,
  delta: deltaCommand,
  status: statusCommand,
  refs: refsCommand,
  'rev-parse': revParseCommand,
  tag: tagCommand,
  untag: untagCommand,
  show: showCommand,
  log: logCommand,
  ls: lsCommand,
  cat: catCommand,
  diff: diffCommand,
  checkout: checkoutCommand,
  history: historyCommand,
  rollback: rollbackCommand,
  image: imageCommand,
  mkimage: mkimageCommand,
  dump: dumpCommand,
  digest: digestCommand,
  mount: mountCommand,
  umount: umountCommand,
  deploy: deployCommand,
  boot: bootCommand,
  changes: changesCommand,
  'prepare-boot': prepareBootCommand,
  du: duCommand,
  why: whyCommand,
  gc: gcCommand,
  fsck: fsckCommand,
  cache: cacheCommand,
  commit: commitCommand,
  publish: publishCommand,
  promote: promoteCommand,
  completion: completionCommand,
  man: manCommand,
};

/** Declaring every command takes some milliseconds, so a command line gets only its own. Help and the like need all. */
function commandsFor(program: Command, [word = '', ...rest]: string[]): string[] {
  const option = program.options.find(({ long, short }) => [long, short].includes(word.split('=')[0]));
  if (option?.long === '--version') return [];
  if (option) return commandsFor(program, rest.slice(option.required && !word.includes('=') ? 1 : 0));
  return Object.hasOwn(COMMANDS, word) && word !== 'man' && word !== 'completion' ? [word] : Object.keys(COMMANDS);
}

export function createProgram(context: Context, words: string[] = []): Command {
  const program = new Command('cfstore')
    .description('Pull OSTree commits into a composefs repository, and mount them as EROFS images.')
    .version(packageVersion())
    .option('--repo <dir>', 'the repository (default: $CFSTORE_REPO, else where cfsctl looks)')
    .option('--json', 'print the result, or the error, as one JSON document')
    .addOption(new Option('-q, --quiet', 'print only results, warnings and errors').conflicts('verbose'))
    .option('-v, --verbose', 'print a stack trace with an error')
    .addOption(
      new Option('--progress <style>', 'how to show progress on stderr; json is one event a line').choices(
        PROGRESS_STYLES,
      ),
    )
    .addHelpText(
      'after',
      examples('pull --gpg-key key.asc https://example.org/repo os/base', 'mount os/base /mnt/base'),
    )
    .configureHelp(helpLayout)
    .configureOutput({ outputError: () => {} })
    .exitOverride();
  addOptions(program, 'locking').hook('preAction', (_, command) => {
    refuseEmptyPlaces(command);
    Object.assign(command.opts(), context.operation);
  });
  context.globals = program.opts();
  for (const name of commandsFor(program, words)) COMMANDS[name]?.(program, context);
  addGroupExamples(program);
  addHelpCommand(program);
  return program;
}
