import { Option } from 'commander';

export const REVISION = 'a ref, a commit id or a unique prefix of one; add ^ for its parent';

export const SOURCE = "a remote's name, a URL, mirrorlist=URL, metalink=URL, or a local OSTree repository";

/** Text for after a command's help. */
export function examples(...commands: string[]): string {
  return `\n${commands.length > 1 ? 'Examples' : 'Example'}:\n${commands.map((command) => `  cfstore ${command}`).join('\n')}`;
}

export function layoutOption(): Option {
  const description = 'store mounts from this repository; ostree is the image that libostree builds';
  return new Option('--layout <name>', description).choices(['store', 'ostree']).default('store');
}
