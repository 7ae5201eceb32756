import type { Command } from 'commander';
import type { BootOptions } from '../../boot/machine.js';
import { abbreviate, plural, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';
import { describeVersion } from './deploy.js';

export function bootCommand(program: Command, context: Context): void {
  const boot = program.command('boot').description('pin, bless and ask after the deployed versions');

  for (const [name, description] of [
    ['pin', 'keep a deployed version through later deploys'],
    ['unpin', 'let the next deploy release it'],
  ] as const) {
    boot
      .command(name)
      .description(description)
      .argument('[rev]', `${REVISION} (default: the booted version)`)
      .addHelpText('after', examples(`boot ${name} 4cfe0fd7`))
      .action(async (revision: string | undefined) => {
        const versions = await import('../../boot/versions.js');
        const image = await versions[name](await context.openRepository(), revision, context.operation);
        context.report({ image }, () => [`${name}ned image ${abbreviate(image)}`]);
      });
  }
  addOptions(boot.command('pending'), 'boot')
    .description('say whether a restart would try a new version; status 1 if not')
    .addHelpText('after', examples('boot pending'))
    .action(async (given: BootOptions) => {
      const { status } = await import('../../boot/status.js');
      const { rebootPending, deployments } = await status(await context.openRepository(), given);
      const deployment = (rebootPending && deployments.find(({ next }) => next)) || null;
      context.failed = !rebootPending;
      context.report({ pending: rebootPending, deployment }, () => [
        deployment ? printable(`${describeVersion(deployment)} waits for a restart`) : 'no new version waits',
      ]);
    });
  addOptions(boot.command('bless'), 'boot')
    .description('mark the booted version as good; under systemd that happens by itself')
    .addHelpText('after', examples('boot bless'))
    .action(async (given: BootOptions) => {
      const { bless } = await import('../../boot/versions.js');
      const result = await bless(await context.openRepository(), given);
      context.report(result, () => [printable(`${describeVersion(result)} is good`)]);
    });
  boot
    .command('sync-etc')
    .description('carry over what has changed in /etc since the deploy; under systemd that happens by itself')
    .addHelpText('after', examples('boot sync-etc'))
    .action(async () => {
      const { syncEtc } = await import('../../boot/late-changes.js');
      const result = await syncEtc(await context.openRepository(), context.operation);
      const lines = [
        ...(result.received.length > 0
          ? [`took ${plural(result.received.length, 'change')} from the version before this one`]
          : []),
        ...result.refreshed.map((image) => `carried the latest changes over to image ${abbreviate(image)}`),
      ];
      context.report(result, () => (lines.length > 0 ? lines : ['there is nothing to carry over']));
    });
}
