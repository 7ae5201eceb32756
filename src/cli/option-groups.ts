/* Options that several commands share. Their names are those of the library's options. */
import type { Command } from 'commander';
import { byteRate, collect, integerFrom, nonEmpty, seconds } from './parsers.js';

export function addKeyOptions(command: Command): Command {
  return command
    .optionsGroup('Trust:')
    .option('--gpg-key <file>', 'demand a signature by a key in this keyring, binary or armoured', collect)
    .option('--ed25519-key <file>', 'demand a signature by one of these base64 keys, or by this key itself', collect)
    .option('--spki-key <file>', 'demand a signature by one of these PEM keys', collect)
    .option('--revoked-key <file>', 'refuse these ed25519 or spki keys', collect);
}

export function addTrustOptions(command: Command, { summary }: { summary: boolean }): Command {
  addKeyOptions(command)
    .option('--no-verify', 'check no signature')
    .option('--collection-id <id>', 'demand that commits are bound to this collection', nonEmpty);
  return summary ? command.option('--verify-summary', 'demand that the summary is signed too') : command;
}

export function addConnectionOptions(command: Command): Command {
  return command
    .optionsGroup('Connection:')
    .option('--content-url <url>', 'fetch objects and deltas from here', nonEmpty)
    .option('--ca-file <file>', "trust these certificate authorities, and not the system's", nonEmpty)
    .option('--client-cert <file>', 'present this certificate', nonEmpty)
    .option('--client-key <file>', 'the key of that certificate', nonEmpty)
    .option('--header <field>', 'send "Name: value" to the origins named here, and no others', collect)
    .option('--proxy <url>', "an HTTP or SOCKS proxy, in place of the environment's", nonEmpty)
    .option('--no-http2', 'use HTTP/1.1 only');
}

export function addNetworkOptions(command: Command): Command {
  return addConnectionOptions(command)
    .option('--concurrency <n>', 'the most requests at once (default: 32 to 256, as the server allows)', integerFrom(1))
    .option('--timeout <seconds>', 'retry a request after this much silence (default: 25)', seconds)
    .option('--retry-time <seconds>', 'give up after this long without progress (default: 60)', seconds)
    .option('--retries <n>', 'give up after this many retries without progress', integerFrom(0))
    .option('--limit-rate <rate>', 'bytes a second, such as 500k or 2MiB', byteRate);
}

export function addReserveOption(command: Command): Command {
  return command.option(
    '--reserve <amount>',
    'free space to leave, such as 500MB (default: $CFSTORE_RESERVE, else 3%, at most 1GB)',
  );
}
