/* What `commit`, `publish`, `promote` and `delta generate` share. */
import { type Command, InvalidArgumentError } from 'commander';
import type { DeltaName } from '../formats/delta/names.js';
import type { OperationOptions } from '../operation.js';
import type { PublishResult } from '../publish/publish.js';
import type { SigningOptions } from '../publish/signing.js';
import { abbreviate, formatSize, plural, printable } from '../text.js';
import type { Context } from './context.js';
import { collect, nonEmpty, seconds } from './parsers.js';
import type { SigningFlags } from './secrets.js';

/** An operation's options as the parser gives them. */
export type Flags<Options> = Omit<Options, keyof SigningOptions> & SigningFlags;

export async function optionsOf<Options>(
  flags: Flags<Options>,
  { operation }: Context,
): Promise<Omit<Options, keyof SigningOptions> & SigningOptions & OperationOptions> {
  const { readSigningFlags } = await import('./secrets.js');
  return Object.assign(
    {},
    flags as Omit<Options, keyof SigningOptions>,
    await readSigningFlags(flags, operation.signal),
    operation,
  );
}

/** For a `KEY=VALUE` option that may be repeated. */
export function addPair(text: string, earlier: [string, string][] = []): [string, string][] {
  const equals = text.indexOf('=');
  if (equals < 1) throw new InvalidArgumentError('It must be KEY=VALUE.');
  return [...earlier, [text.slice(0, equals), text.slice(equals + 1)]];
}

export function destinationCommand(program: Command, name: string, description: string): Command {
  return program
    .command(name)
    .description(description)
    .argument('<dest>', 'its directory, or s3://BUCKET/PREFIX', nonEmpty);
}

export function addTurnOptions(command: Command): Command {
  return command
    .option('--dry-run', 'say what would be done, and change nothing')
    .option(
      '--lease-time <seconds>',
      'how long this job, if it dies, keeps others from a bucket (default: 20)',
      seconds,
    );
}

export function addSigningOptions(command: Command): Command {
  return command
    .optionsGroup('Signing:')
    .option('--gpg-sign <key>', 'sign with this GPG key', collect)
    .option('--gpg-homedir <dir>', 'where gpg keeps it', nonEmpty)
    .option('--gpg-secret-key <source>', 'sign with this exported GPG key: a file, - or env:NAME', collect)
    .option('--ed25519-sign <source>', 'sign with this ed25519 secret key: a file, - or env:NAME', collect)
    .option('--passphrase <source>', 'where the passphrase of the keys is: a file, - or env:NAME', nonEmpty)
    .option('--ed25519-signer <command>', 'have this shell command sign its input', collect)
    .option('--ed25519-signer-key <file>', 'the public key of that signer', collect)
    .option('--no-sign', 'let an unsigned summary or commit replace a signed one')
    .option('--allow-lockout', 'go on though clients that pull today would refuse the result');
}

export function describePublish(result: PublishResult): string[] {
  const { destination, dryRun, refs, aliases, withdrawn, deltas, reusedDeltas, newBags, written, pruned } = result;
  const nameOf = ({ from, to }: DeltaName): string =>
    `delta from ${from ? abbreviate(from) : 'scratch'} to ${abbreviate(to)}`;
  const describeRef = ({ name, commit, previous, newObjects, source }: PublishResult['refs'][number]): string => {
    const change = commit === previous && newObjects === 0 ? 'unchanged' : plural(newObjects, 'new object');
    return `${name} ${abbreviate(commit)} ${change}${source ? `, made of ${abbreviate(source)}` : ''}`;
  };
  const describePruned = ({ files, bytes, commits, spared }: NonNullable<typeof pruned>): string[] => [
    ...(dryRun ? commits.map((commit) => `would prune commit ${abbreviate(commit)}`) : []),
    `${dryRun ? 'would prune' : 'pruned'} ${plural(files, 'file')} (${formatSize(bytes)})`,
    ...(spared.length > 0
      ? [`sparing ${plural(spared.length, 'commit')} that a cached summary may list; see --grace`]
      : []),
  ];
  return [
    ...refs.filter(({ name }) => !aliases.some((alias) => alias.name === name)).map(describeRef),
    ...aliases.map(({ name, target, commit }) => `${name} ${abbreviate(commit)} follows ${target}`),
    ...withdrawn.map(({ name }) => `${name} ${dryRun ? 'would be withdrawn' : 'withdrawn'}`),
    ...reusedDeltas.map((delta) => `${nameOf(delta)}: reused`),
    ...deltas.map(
      ({ size, objectsSize, published, ...delta }) =>
        `${nameOf(delta)}: ${formatSize(size)}, against ${formatSize(objectsSize)} as objects${published ? '' : ', so it is dropped'}`,
    ),
    ...(pruned ? describePruned(pruned) : []),
    `${dryRun ? 'would write' : 'wrote'} ${plural(written.files, 'file')} (${formatSize(written.bytes)}) to ${destination}, with ${plural(newBags, 'new bag')}`,
  ].map(printable);
}
