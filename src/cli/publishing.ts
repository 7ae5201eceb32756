/* What `commit`, `publish`, `promote` and `delta generate` share. */

import { type Command, Option } from 'commander';
import type { DeltaName } from '../formats/delta/names.js';
import type { OperationOptions } from '../operation.js';
import type { TableName } from '../options/table.js';
import type { PublishResult } from '../publish/publish.js';
import type { SigningOptions } from '../publish/signing.js';
import { abbreviate, formatSize, plural, printable } from '../text.js';
import type { Context } from './context.js';
import { addOptions, collect } from './options.js';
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

export function destinationCommand(program: Command, name: string, description: string): Command {
  return program.command(name).description(description).argument('<dest>', 'its directory, or s3://BUCKET/PREFIX');
}

/** A table with the options for signing. An outside signer takes two flags, which `readSigningFlags` joins. */
export function addSigning(command: Command, table: TableName): Command {
  const signer = (flags: string, help: string): Option =>
    new Option(flags, help).argParser(collect).helpGroup('Signing:');
  return addOptions(command, table)
    .addOption(signer('--ed25519-signer <command>', 'have this shell command sign its input'))
    .addOption(signer('--ed25519-signer-key <file>', 'the public key of that signer'));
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
