/* The kernel arguments of a new entry. */

import { CfstoreError } from '../errors.js';
import { addArguments, argumentName, divideArguments, splitArguments } from '../formats/loader/command-line.js';
import type { Options } from '../options/table.js';
import { quote } from '../text.js';

/** Names the entry, since two may have one image. */
export const ENTRY_ARGUMENT = 'cfstore.entry';
/** Those that belong to one version, and not to the machine. Boot loaders add the first two by themselves. */
const OF_ONE_VERSION = /^(BOOT_IMAGE|initrd|ostree|composefs|composefs\.digest|cfstore\.(entry|failed))$/;
/** What someone types at the boot menu to mend a machine. In an entry, it would stop every boot at a prompt. */
const FOR_ONE_BOOT =
  /^(single|rescue|emergency|[1sS]|-b|(rd\.)?break(=.*)?|(rd\.)?systemd\.unit=(rescue|emergency)\.target|init=(\/usr)?\/bin\/(ba)?sh)$/;
/** Without it, a version that panics would stay there, and never use up its tries. */
const RESTART_AFTER_PANIC = 'panic=10';
/** COMMAND_LINE_SIZE on x86-64 and arm64, less room for what a boot loader adds. The kernel drops the rest. */
const MAX_LENGTH = 2048 - 256;

export type ArgumentOptions = Pick<Options<'deploy'>, 'karg' | 'dropKarg'>;

export function machineArguments(all: readonly string[]): string[] {
  return all.filter((argument) => !OF_ONE_VERSION.test(argumentName(argument)));
}

/**
 * What the running kernel was given, for a new entry. Firmware adds the same arguments at each boot, so one that the booted entry has
 * is kept only as often as it is there. Other repeats stay, since some, such as hugepages=, depend on what comes before them.
 */
export function carriedArguments(commandLine: readonly string[], entry: readonly string[] = []): string[] {
  const [kernel, init] = divideArguments(machineArguments(commandLine));
  const count = (all: readonly string[], argument: string): number => all.filter((other) => other === argument).length;
  const isRepeat = (argument: string, at: number): boolean =>
    entry.includes(argument) && count(kernel.slice(at), argument) > count(entry, argument);
  const lasting = kernel.filter((argument, at) => !FOR_ONE_BOOT.test(argument) && !isRepeat(argument, at));
  const canPanic = lasting.some((argument) => argumentName(argument) === 'panic');
  return [...lasting, ...(canPanic ? [] : [RESTART_AFTER_PANIC]), ...init];
}

function readGiven(flag: string, given: readonly string[] = []): string[] {
  const refuse = (text: string, why: string): never => {
    throw new CfstoreError('USAGE', `${flag} ${quote(text)} ${why}`);
  };
  return given.flatMap((text) => {
    if (/[\p{Cc}\p{Zl}\p{Zp}]/u.test(text.trim())) refuse(text, 'has a line break or another control character');
    if (text.split('"').length % 2 === 0) refuse(text, 'has a quote that is not closed');
    const words = splitArguments(text);
    if (words.length === 0) refuse(text, 'is empty');
    if (words.includes('--') || machineArguments(words).length < words.length)
      refuse(text, 'is one that cfstore sets by itself');
    return words;
  });
}

/** Checks the options, and returns what applies them. Applying them twice changes nothing more. */
export function argumentEditor({ karg, dropKarg }: ArgumentOptions): (all: readonly string[]) => string[] {
  const [added, dropped] = [readGiven('--karg', karg), readGiven('--drop-karg', dropKarg)];
  const isDropped = (argument: string): boolean =>
    dropped.some((other) =>
      other.includes('=') ? other === argument : argumentName(other) === argumentName(argument),
    );
  const withName = (all: string[], argument: string): string =>
    all.filter((other) => argumentName(other) === argumentName(argument)).join(' ');
  return (all) => {
    const [kernel, init] = divideArguments(all);
    const kept = kernel.filter((argument) => !isDropped(argument));
    const fresh = added.some((argument) => withName(kept, argument) !== withName(added, argument)) ? added : [];
    return [...kept.filter((argument) => withName(fresh, argument) === ''), ...fresh, ...init];
  };
}

export function entryOptions(machine: readonly string[], imageArgument: string, name: string): string[] {
  const options = addArguments(machine, [imageArgument, `${ENTRY_ARGUMENT}=${name}`]);
  if (Buffer.byteLength(options.join(' ')) > MAX_LENGTH)
    throw new CfstoreError(
      'LIMIT',
      `the kernel arguments are longer than the limit of ${MAX_LENGTH} bytes`,
      'Leave some out with --drop-karg.',
    );
  return options;
}
