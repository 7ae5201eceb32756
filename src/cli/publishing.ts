/* What `commit`, `publish` and `delta generate` share. */
import { type Command, InvalidArgumentError } from 'commander';
import type { PublishResult } from '../publish/publish.js';
import { abbreviate, formatSize, plural, printable } from '../text.js';
import { collect, nonEmpty } from './parsers.js';

/** For a `KEY=VALUE` option that may be repeated. */
export function addPair(text: string, earlier: [string, string][] = []): [string, string][] {
  const equals = text.indexOf('=');
  if (equals < 1) throw new InvalidArgumentError('It must be KEY=VALUE.');
  return [...earlier, [text.slice(0, equals), text.slice(equals + 1)]];
}

export function addSigningOptions(command: Command): Command {
  return command
    .optionsGroup('Signing:')
    .option('--gpg-sign <key>', 'sign with this GPG key', collect)
    .option('--gpg-homedir <dir>', 'where gpg keeps it', nonEmpty)
    .option('--ed25519-sign <file>', 'sign with the ed25519 secret key in this file', collect)
    .option('--no-sign', 'let an unsigned summary or commit replace a signed one')
    .option('--allow-lockout', 'go on though clients that pull today would refuse the result');
}

export function describePublish({
  destination,
  refs,
  withdrawn,
  deltas,
  newBags,
  written,
  pruned,
}: PublishResult): string[] {
  return [
    ...refs.map(
      ({ name, commit, previous, newObjects }) =>
        `${name} ${abbreviate(commit)} ${commit === previous && newObjects === 0 ? 'unchanged' : plural(newObjects, 'new object')}`,
    ),
    ...withdrawn.map(({ name }) => `${name} withdrawn`),
    ...deltas.map(({ from, to, size, objectsSize, published }) => {
      const name = `delta from ${from ? abbreviate(from) : 'scratch'} to ${abbreviate(to)}`;
      return `${name}: ${formatSize(size)}, against ${formatSize(objectsSize)} as objects${published ? '' : ', so it is dropped'}`;
    }),
    ...(pruned ? [`pruned ${plural(pruned.files, 'file')} (${formatSize(pruned.bytes)})`] : []),
    `wrote ${plural(written.files, 'file')} (${formatSize(written.bytes)}) to ${destination}, with ${plural(newBags, 'new bag')}`,
  ].map(printable);
}
