/* A pull's options as words, for the commands that messages suggest. Each secret gives way to a placeholder. */
import { existsSync } from 'node:fs';
import { isUrl, maskedLocation } from '../remote/transport/http/urls.js';
import type { PullWords } from '../store/refs/end-of-life.js';
import type { PullOptions, PullRequest } from './request.js';
import { localName, type Target } from './targets.js';

export interface Invocation {
  source: string;
  keys: string[];
  /** The keys, and all else that is needed to reach the source and to trust it. */
  sourceFlags: string[];
  /** How a commit is fetched and let in. */
  pullFlags: string[];
}

/** Only the options that are named here are ever shown, so that a new one cannot leak by itself. */
export function invocationOf(location: string, options: PullOptions): Invocation {
  const flags = (names: (keyof PullOptions)[], show: (value: string) => string = (value) => value): string[] =>
    names.flatMap((name) =>
      [options[name] ?? []].flat().flatMap((value) => [`--${flagName(name)}`, show(String(value))]),
    );
  const switches = (state: boolean, ...names: (keyof PullOptions)[]): string[] =>
    names.flatMap((name) => (options[name] === state ? `--${state ? '' : 'no-'}${flagName(name)}` : []));

  const keys = flags(['gpgKey', 'ed25519Key', 'spkiKey', 'revokedKey'], (key) => (existsSync(key) ? key : 'KEY'));
  const sourceFlags = [
    ...keys,
    ...switches(false, 'verify', 'http2'),
    ...switches(true, 'verifySummary'),
    ...flags(['collectionId', 'concurrency', 'timeout', 'retryTime', 'retries', 'limitRate']),
    ...flags(['caFile', 'clientCert', 'clientKey'], (file) => (existsSync(file) ? file : 'FILE')),
    ...flags(['contentUrl'], maskedLocation),
    ...flags(['proxy'], maskedProxy),
    ...flags(['header'], (header) => `${header.split(':')[0]}: …`),
  ];
  const pullFlags = [
    ...switches(false, 'deltas', 'bags'),
    ...switches(true, 'requireDeltas', 'allowDowngrade', 'allowAlias'),
    ...flags(['depth', 'reserve']),
  ];
  return { source: maskedLocation(location), keys, sourceFlags, pullFlags };
}

/** The pull of one target, without its ref and its subpaths. */
export function pullWords({ invocation, origin }: PullRequest, { ref, name }: Target): PullWords {
  const isRenamed = name !== null && (ref === null || name !== localName(ref, origin.remote));
  const { source, sourceFlags, pullFlags } = invocation;
  return { source, sourceFlags, targetFlags: [...pullFlags, ...(isRenamed ? ['--as', name] : [])] };
}

function flagName(option: string): string {
  return option.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** A proxy is not shown as a parsed URL, which would forget the port 80. */
function maskedProxy(proxy: string): string {
  const hostStart = isUrl(proxy) ? proxy.indexOf('://') + 3 : 0;
  const [host = ''] = proxy.slice(Math.max(hostStart, proxy.lastIndexOf('@') + 1)).split(/[?#]/);
  const isPlain = /^([\w.-]*|\[.*\])(:\d+)?(\/.*)?$/.test(host);
  return `${proxy.slice(0, hostStart)}${proxy.includes('@') ? '…@' : ''}${isPlain ? host : '…'}`;
}
