import type { Command } from 'commander';
import type { MountOptions, MountResult } from '../../mount/mount.js';
import { abbreviate, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { collect, nonEmpty } from '../parsers.js';

export function mountCommand(program: Command, context: Context): void {
  program
    .command('mount')
    .description("mount a commit's image: by the kernel as root, and through FUSE without")
    .argument('<rev>', REVISION)
    .argument('<dir>', 'an existing directory')
    .option('--replace', 'switch the image that is mounted there, with no moment at which a path is missing')
    .option(
      '-o, --options <list>',
      'nosuid, nodev, noexec or context=LABEL (default: those of the replaced mount)',
      collect,
    )
    .option('--upperdir <dir>', 'make the mount writable, and keep its changes here', nonEmpty)
    .option('--workdir <dir>', 'an empty directory on the same filesystem as --upperdir', nonEmpty)
    .option('--fuse', 'serve it through FUSE, read-only, even as root')
    .option('--no-fuse', 'fail if the kernel cannot mount it for this user')
    .option('--no-require-verity', 'mount from a sealed repository on a kernel before 6.6, unchecked')
    .addHelpText('after', examples('mount os/base /mnt/base', 'mount --replace -o nosuid,nodev os/base /mnt/base'))
    .action(async (revision: string, directory: string, given: MountOptions) => {
      const [{ mount }, { splitOptions }] = await Promise.all([
        import('../../mount/mount.js'),
        import('../../mount/flags.js'),
      ]);
      const options = { ...given, options: given.options?.flatMap(splitOptions), ...context.operation };
      const result = await mount(await context.openRepository(), revision, directory, options);
      context.report(result, () => [describeMount(result)]);
    });
}

export function describeMount({ commit, image, target, verity, fuse, replaced }: MountResult<string | null>): string {
  const [what, place] = [commit ? abbreviate(commit) : `image ${abbreviate(image)}`, printable(target)];
  const action = replaced ? `switched ${place} to ${what}` : `mounted ${what} on ${place}`;
  return `${action}${fuse ? ' through FUSE' : ''}, ${verity ? 'checked by' : 'without'} fs-verity`;
}
