import type { Command } from 'commander';
import type { DeployResult } from '../../boot/deploy.js';
import type { DeployOptions } from '../../boot/plan.js';
import { abbreviate, formatSize, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';

export function deployCommand(program: Command, context: Context): void {
  const command = program
    .command('deploy')
    .description('make a commit the version that boots next, with the last good one to fall back to')
    .argument('[rev]', `${REVISION} (default: the ref that was deployed last)`);
  addOptions(command, 'deploy')
    .addHelpText('after', examples('deploy os/base', 'deploy --boot /mnt/boot --karg root=LABEL=root os/base'))
    .action(async (revision: string | undefined, given: DeployOptions) => {
      const { deploy } = await import('../../boot/deploy.js');
      const result = await deploy(await context.openRepository(), revision, given);
      context[result.dryRun ? 'print' : 'report'](result, () => describe(result).map(printable));
    });
}

export function describeVersion({ commit, image, version }: DeployResult['released'][number]): string {
  return `${commit ? abbreviate(commit) : `image ${abbreviate(image)}`}${version ? ` (${version})` : ''}`;
}

function describe(result: DeployResult): string[] {
  const { dryRun, skipped, changed, booted, bytes, released } = result;
  const name = describeVersion(result);
  if (skipped) return [`skipped ${name}, which has failed to boot: ${skipped}`];
  const outlook = booted ? 'it is the booted version' : 'it boots at the next restart';
  const added = bytes > 0 ? `, adding ${formatSize(bytes)} to the boot partition` : '';
  return [
    changed
      ? `${dryRun ? 'would deploy' : 'deployed'} ${name}${added}${dryRun ? '' : `; ${outlook}`}`
      : `${name} is deployed already; ${outlook}`,
    ...(dryRun ? [`kernel arguments: ${result.arguments.join(' ')}`] : []),
    ...released.map((old) => `${dryRun ? 'would release' : 'released'} ${describeVersion(old)}, with its /etc`),
  ];
}
