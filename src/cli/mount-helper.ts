/* `mount.cfstore`: this program under the name that mount(8) runs for the type `cfstore`, with its arguments and statuses. */
import { Command } from 'commander';
import { CfstoreError } from '../errors.js';
import { describeMount } from './commands/mount.js';
import type { Context } from './context.js';
import { REVISION } from './help.js';
import { collect } from './options.js';

const [EXIT_INVOCATION, EXIT_INTERNAL, EXIT_INTERRUPTED, EXIT_MOUNT_FAILED] = [1, 4, 8, 32];
const STATUSES: Record<string, number | undefined> = {
  USAGE: EXIT_INVOCATION,
  PERMISSION: EXIT_INVOCATION,
  INTERNAL: EXIT_INTERNAL,
  INTERRUPTED: EXIT_INTERRUPTED,
};

interface Flags {
  o?: string[];
  s?: boolean;
  f?: boolean;
  v?: boolean;
  N?: string;
}

export function mountHelperStatus(code: string): number {
  return STATUSES[code] ?? EXIT_MOUNT_FAILED;
}

export function mountHelper(context: Context): Command {
  return new Command('mount.cfstore')
    .description('Mount a commit from /etc/fstab or a systemd mount unit. mount(8) runs this.')
    .argument('<rev>', REVISION)
    .argument('<dir>', 'an existing directory')
    .option(
      '-o <options>',
      'repo=, upperdir=, workdir=, context=, noverity, fuse, on-demand, no-background, fetch-timeout=, record=, remount, and flags such as ro and nosuid',
      collect,
    )
    .option('-s', 'pass over unknown options')
    .option('-f', 'do all but mount')
    .option('-n', 'ignored, as there is no /etc/mtab to write')
    .option('-v', 'say what was mounted')
    .option('-N <namespace>', 'not supported')
    .option('-t <type>', 'ignored')
    .configureOutput({ outputError: () => {} })
    .exitOverride()
    .action(async (source: string, target: string, { o = [], s, f, v, N }: Flags) => {
      if (N) throw new CfstoreError('USAGE', 'it cannot enter another mount namespace', 'Run mount under nsenter.');
      const { mountAsHelper } = await import('../mount/helper.js');
      const result = await mountAsHelper({ source, target, options: o, sloppy: s, fake: f, ...context.operation });
      if (v && result) context.report(result, () => [describeMount(result)]);
    });
}
