import type { Command } from 'commander';
import type { ApplyDeltaOptions } from '../../pull/apply-delta.js';
import type { Context } from '../context.js';
import { examples } from '../help.js';
import { addOptions } from '../options.js';
import { describePull } from '../pull-report.js';

export function applyDeltaCommand(program: Command, context: Context): void {
  const command = program
    .command('apply-delta')
    .description('apply a static delta offline')
    .argument('<delta>', 'a single-file delta, or the folder with a superblock and its parts');
  addOptions(command, 'applyDelta')
    .addHelpText('after', examples('apply-delta /media/usb/update.delta --as os/base --ed25519-key key.pub'))
    .action(async (location: string, options: ApplyDeltaOptions) => {
      const { applyDelta } = await import('../../pull/apply-delta.js');
      const result = await applyDelta(await context.openOrCreateRepository(), location, options);
      context.report(result, () => describePull(result));
    });
}
