import type { Command } from 'commander';
import type { KeyOptions, RemoteOptions } from '../../remote/config/options.js';
import type { AddRemoteOptions, RemoteInfo } from '../../remote/operations.js';
import { formatTime } from '../../text.js';
import type { Context } from '../context.js';
import { examples, SOURCE } from '../help.js';
import { addOptions } from '../options.js';
import { table } from '../table.js';

export function remoteCommand(program: Command, context: Context): void {
  const remote = program.command('remote').description('named sources, with their keys and settings');
  const library = (): Promise<typeof import('../../remote/operations.js')> => import('../../remote/operations.js');

  addOptions(remote.command('add'), 'addRemote')
    .description('add a remote')
    .argument('<name>', 'what to call it')
    .argument('<from>', "a repository's URL or path, a .flatpakrepo or .flatpakref, or an OSTree remote's .conf file")
    .addHelpText(
      'after',
      examples('remote add fleet https://example.org/repo --gpg-key key.asc', 'remote add flathub flathub.flatpakrepo'),
    )
    .action(async (name: string, from: string, options: AddRemoteOptions) => {
      const info = await (await library()).addRemote(await context.openOrCreateRepository(), name, from, options);
      context.report(info, () => describe(info));
    });

  addOptions(remote.command('set-url'), 'setUrl')
    .description("change a remote's address, and keep its keys and refs")
    .argument('<name>', 'the remote')
    .argument('<url>', "the repository's URL or path")
    .addHelpText('after', examples('remote set-url fleet https://mirror.example.org/repo'))
    .action(async (name: string, url: string, options: RemoteOptions) => {
      const info = await (await library()).setRemoteUrl(await context.openRepository(), name, url, options);
      context.report(info, () => describe(info));
    });

  remote
    .command('remove')
    .description('remove a remote; the refs that came from it stay')
    .argument('<name>', 'the remote')
    .addHelpText('after', examples('remote remove fleet'))
    .action(async (name: string) => {
      await (await library()).removeRemote(await context.openRepository(), name, context.operation);
      context.report({ name }, () => table([[`removed ${name}`]]));
    });

  remote
    .command('list')
    .description('list the remotes')
    .addHelpText('after', examples('remote list'))
    .action(async () => {
      const remotes = (await library()).listRemotes(await context.openRepository());
      context.print({ remotes }, () => table(remotes.map(({ name, url }) => [name, url])));
    });

  remote
    .command('show')
    .description("show a remote's settings and keys, without its credentials")
    .argument('<name>', 'the remote')
    .addHelpText('after', examples('remote show fleet'))
    .action(async (name: string) => {
      const info = await (await library()).showRemote(await context.openRepository(), name, context.operation);
      context.print(info, () => describe(info));
    });

  addOptions(remote.command('refs'), 'listRemoteRefs')
    .description('list the refs that a source offers')
    .argument('<source>', SOURCE)
    .addHelpText('after', examples('remote refs fleet'))
    .action(async (source: string, options: RemoteOptions) => {
      const refs = await (await library()).listRemoteRefs(await context.repositoryIfAny(), source, options);
      context.print({ refs }, () => table(refs.map(({ name, commit }) => [name, commit])));
    });

  addOptions(remote.command('import-key'), 'importKeys')
    .description('add keys, renewed keys or revocations to a remote')
    .argument('<name>', 'the remote')
    .argument('[keyrings...]', 'GPG keyrings or revocation certificates; the same as --gpg-key')
    .addHelpText(
      'after',
      examples('remote import-key fleet next-key.asc', 'remote import-key fleet --revoked-key old.pub'),
    )
    .action(async (name: string, keyrings: string[], options: KeyOptions) => {
      const keys = { ...options, gpgKey: [...keyrings, ...(options.gpgKey ?? [])] };
      const info = await (await library()).importRemoteKeys(await context.openRepository(), name, keys);
      context.report(info, () => describe(info));
    });
}

function describeDemand(engines: string[]): string {
  const plain = engines.filter((engine) => engine !== 'gpg').join(' or ');
  const demands = [engines.includes('gpg') ? 'gpg' : '', plain].filter(Boolean);
  return demands.length > 0 ? `must be signed with ${demands.join(', and with ')}` : 'not checked';
}

function describeKey({ key, name, revoked, expires, expired }: RemoteInfo['keys'][number]): string {
  const expiry = expires === null ? '' : `(${expired ? 'expired' : 'valid until'} ${formatTime(expires)})`;
  return [key, revoked ? '(revoked)' : expiry, name].filter(Boolean).join(' ');
}

function describe({
  name,
  url,
  contentUrl,
  collectionId,
  branches,
  verify,
  keys,
  headers,
  proxy,
}: RemoteInfo): string[] {
  const rows = [
    ['remote', name],
    ['url', url],
    ['content', contentUrl],
    ['collection', collectionId],
    ['branches', branches.join(', ')],
    ['commits', describeDemand(verify.commits)],
    ['summary', describeDemand(verify.summary)],
    ...keys.map((key) => [`${key.engine} key`, describeKey(key)]),
    ['headers', headers.join(', ')],
    ['proxy', proxy],
  ];
  return table(rows.filter((row): row is string[] => Boolean(row[1])));
}
