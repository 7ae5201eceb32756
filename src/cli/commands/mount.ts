import type { Command } from 'commander';
import type { MountOptions, MountResult } from '../../mount/mount.js';
import type { Progress } from '../../store/pending.js';
import { abbreviate, formatCount, formatSize, plural, printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { addOptions } from '../options.js';

export function mountCommand(program: Command, context: Context): void {
  const command = program
    .command('mount')
    .description("mount a commit's image: by the kernel as root, and through FUSE without")
    .argument('<rev>', REVISION)
    .argument('<dir>', 'an existing directory');
  addOptions(command, 'mount')
    .addHelpText(
      'after',
      examples(
        'mount os/base /mnt/base',
        'mount --replace -o nosuid,nodev os/base /mnt/base',
        'mount --on-demand origin:os/base /mnt/base',
      ),
    )
    .action(async (revision: string, directory: string, given: MountOptions) => {
      const [{ mount }, { splitOptions }] = await Promise.all([
        import('../../mount/mount.js'),
        import('../../mount/flags.js'),
      ]);
      const options = { ...given, options: given.options?.flatMap(splitOptions) };
      const result = await mount(await context.openRepository(), revision, directory, options);
      context.report(result, () => [describeMount(result)]);
    });
}

export function describeMount({
  commit,
  image,
  target,
  verity,
  fuse,
  replaced,
  onDemand,
}: MountResult<string | null>): string {
  const [what, place] = [commit ? abbreviate(commit) : `image ${abbreviate(image)}`, printable(target)];
  const action = replaced ? `switched ${place} to ${what}` : `mounted ${what} on ${place}`;
  return `${action}${fuse ? ' through FUSE' : ''}, ${verity ? 'checked by' : 'without'} fs-verity${onDemand ? `; on demand, with ${describeProgress(onDemand)}` : ''}`;
}

export function describeProgress({ files, bytes, totalFiles, totalBytes }: Progress): string {
  return `${formatCount(files)} of ${plural(totalFiles, 'file')} (${formatSize(bytes)} of ${formatSize(totalBytes)})`;
}
