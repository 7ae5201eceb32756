/* A repository that has moved says so in its summary. That is followed only under a signature by the remote's own keys. */
import { ifPossible } from '../../errors.js';
import { readUrl } from '../../formats/config/url.js';
import { notify, type OperationOptions, warn } from '../../operation.js';
import { commandLine } from '../../store/command-line.js';
import { withLock, withStateLock } from '../../store/lock.js';
import { findRemoteConfig, writeRemoteConfig } from '../config/files.js';
import { mainLocation, parseAddress, type Remote, withLocation } from '../config/locate.js';
import { headersOf, withOptions } from '../config/options.js';
import { displayLocation, maskedLocation, parseHttpUrl } from '../transport/http/urls.js';
import type { NetworkOptions } from '../transport/network.js';
import { Verifier } from '../trust/verifier.js';
import { withSource } from './open.js';
import type { Source } from './source.js';
import type { CachePlace } from './summary-cache.js';

const MAX_MOVES = 4;

type Options = NetworkOptions & OperationOptions;

/**
 * Like `withSource`, at the address that the repository has now. A named remote keeps that address once it has worked.
 * `ref` is one whose summary the caller will need anyway, or null to look at none.
 */
export async function withMovingSource<T>(
  first: Remote,
  place: CachePlace,
  ref: string | null,
  options: Options,
  use: (source: Source, remote: Remote) => Promise<T>,
): Promise<T> {
  const visited: string[] = [];
  for (let remote = first; ; ) {
    visited.push(plainUrl(mainLocation(remote.config)));
    const here = remote;
    const outcome = await withSource(here, place, options, async (source): Promise<{ url: string } | { result: T }> => {
      const url = ref === null ? undefined : await source.movedTo?.(ref);
      if (url && plainUrl(url) !== visited.at(-1)) {
        const obstacle =
          visited.length > MAX_MOVES || visited.includes(plainUrl(url))
            ? 'it has moved too often'
            : await obstacleTo(here, url, ref as string, options);
        if (!obstacle) return { url };
        const remedy =
          here.name && place.repository
            ? `; if you trust that, run "${commandLine(place.repository, ['remote', 'set-url', here.name, maskedLocation(url)])}"`
            : '';
        warn(
          options,
          `${source.label} says that it has moved to ${displayLocation(url)}, which is not followed, as ${obstacle}${remedy}`,
        );
      }
      return { result: await use(source, here) };
    });
    if ('result' in outcome) {
      if (remote !== first) await keepLocation(first, mainLocation(remote.config), place, options);
      return outcome.result;
    }
    notify(
      options,
      `${remote.name ?? displayLocation(mainLocation(remote.config))} has moved to ${displayLocation(outcome.url)}`,
    );
    remote = { name: remote.name, config: withLocation(remote.config, outcome.url) };
  }
}

function plainUrl(location: string): string {
  return displayLocation(location).replace(/\/+$/, '');
}

/** Why a move may not be followed, or null. */
async function obstacleTo(remote: Remote, url: string, ref: string, options: Options): Promise<string | null> {
  const { config } = remote;
  const address = parseAddress(mainLocation(config));
  if (address.kind !== 'direct') return 'its mirrors come from a list';
  const [from, to] = [parseHttpUrl(address.url, 'the source'), /^https?:\/\/\S+$/.test(url) ? readUrl(url) : null];
  if (!to) return 'that is no HTTP URL';
  if (from.protocol === 'https:' && to.protocol !== 'https:') return 'that has no TLS';
  const hasCredentials = from.username !== '' || headersOf(config).length > 0 || config.has('tls-client-cert-path');
  if (hasCredentials && (to.origin !== from.origin || from.username !== ''))
    return "the remote's credentials are for its old address";
  return (await isSigned(remote, url, ref, options)) ? null : 'no key of the remote has signed that';
}

/** A remote that checks only commits has the summary checked now, with the same keys. */
async function isSigned({ name, config }: Remote, url: string, ref: string, options: Options): Promise<boolean> {
  const quietly = { ...options, onEvent: undefined };
  if (Verifier.for(config, 'summary', quietly).isRequired) return true;
  if (!Verifier.for(config, 'commit', quietly).isRequired) return false;
  return ifPossible(async () => {
    const strict = { name, config: withOptions(config, { verifySummary: true }) };
    return await withSource(
      strict,
      { repository: null, readOnly: true },
      quietly,
      async (source) => (await source.movedTo?.(ref)) === url,
    );
  }, false);
}

/** The stored configuration is read again, since that of a pull has its options laid over it. */
async function keepLocation(
  { name, config }: Remote,
  url: string,
  { repository, readOnly }: CachePlace,
  options: Options,
): Promise<void> {
  if (!name || !repository || readOnly) return;
  const change = (): void => {
    const stored = findRemoteConfig(repository, name);
    if (stored && mainLocation(stored) === mainLocation(config))
      writeRemoteConfig(repository, name, withLocation(stored, url));
  };
  const unstoppable = { ...options, signal: undefined };
  await withLock(repository, 'shared', unstoppable, () => withStateLock(repository, unstoppable, change));
}
