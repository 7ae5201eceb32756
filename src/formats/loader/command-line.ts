/* The kernel's command line: arguments between spaces, where double quotes protect a space. Those after `--` are init's. */

const INIT_SEPARATOR = '--';

/** Each keeps its quotes. */
export function splitArguments(line: string): string[] {
  return line.match(/(?:[^\s"]|"[^"]*(?:"|$))+/g) ?? [];
}

/** The kernel takes a dash and an underscore in a name for the same. */
export function argumentName(argument: string): string {
  return (argument.replaceAll('"', '').split('=')[0] as string).replaceAll('-', '_');
}

/** Those for the kernel, and the rest with the `--` that starts it. */
export function divideArguments(all: readonly string[]): [kernel: string[], init: string[]] {
  const at = all.includes(INIT_SEPARATOR) ? all.indexOf(INIT_SEPARATOR) : all.length;
  return [all.slice(0, at), all.slice(at)];
}

/** The last value that is given for a name. */
export function argumentValue(all: readonly string[], name: string): string | undefined {
  const found = divideArguments(all)[0].findLast((argument) => argumentName(argument) === argumentName(name));
  return found?.replaceAll('"', '').slice(name.length + 1);
}

export function addArguments(all: readonly string[], added: readonly string[]): string[] {
  const [kernel, init] = divideArguments(all);
  return [...kernel, ...added, ...init];
}
