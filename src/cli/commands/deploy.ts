import { type Command, Option } from 'commander';
import type { DeployResult } from '../../boot/deploy.js';
import type { DeployOptions } from '../../boot/plan.js';
import { abbreviate, formatSize, printable } from '../../text.js';
import type { Context } from '../context.js';
import { bootOption, examples, REVISION } from '../help.js';
import { collect, integerFrom } from '../parsers.js';

export function deployCommand(program: Command, context: Context): void {
  program
    .command('deploy')
    .description('make a commit the version that boots next, with the last good one to fall back to')
    .argument('[rev]', `${REVISION} (default: the ref that was deployed last)`)
    .addOption(bootOption())
    .option('--karg <arg>', 'add a kernel argument, in place of any that has its name', collect)
    .option('--drop-karg <name>', 'leave out a kernel argument, by its name or as NAME=VALUE', collect)
    .option('--tries <n>', 'how often to try it before falling back (default: 3)', integerFrom(1))
    .addOption(
      new Option(
        '--loader <kind>',
        'extlinux is for U-Boot (default: that, if the partition has an extlinux folder)',
      ).choices(['bls', 'extlinux']),
    )
    .option('--force', 'deploy it though it has failed to boot, or though the boot partition is a new one')
    .addOption(new Option('--skip-failed', 'if it has failed to boot, say so and succeed').conflicts('force'))
    .option('--dry-run', 'only say what would be done')
    .addHelpText('after', examples('deploy os/base', 'deploy --boot /mnt/boot --karg root=LABEL=root os/base'))
    .action(async (revision: string | undefined, given: DeployOptions) => {
      const { deploy } = await import('../../boot/deploy.js');
      const result = await deploy(await context.openRepository(), revision, { ...given, ...context.operation });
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
