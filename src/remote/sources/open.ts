import { CfstoreError, classify } from '../../errors.js';
import type { OperationOptions } from '../../operation.js';
import { mainLocation, parseAddress, type Remote } from '../config/locate.js';
import { connectionSettings } from '../config/options.js';
import { type NetworkOptions, openNetwork } from '../transport/network.js';
import { Verifier } from '../trust/verifier.js';
import { openLocalSource } from './local.js';
import { openServerSource } from './server.js';
import type { Source } from './source.js';
import type { CachePlace } from './summary-cache.js';

/** Lends `use` the source, and closes its connections afterwards. */
export async function withSource<T>(
  remote: Remote,
  place: CachePlace,
  options: NetworkOptions & OperationOptions,
  use: (source: Source) => Promise<T>,
): Promise<T> {
  const { config } = remote;
  for (const field of ['unconfigured-state', 'custom-backend']) {
    if (config.has(field))
      throw new CfstoreError(
        'UNSUPPORTED',
        `the remote ${remote.name} cannot be pulled from: ${field} is ${config.get(field)}`,
      );
  }
  const address = parseAddress(mainLocation(config));
  const network = address.kind === 'local' ? null : openNetwork(connectionSettings(config), options);
  try {
    if (network) return await use(await openServerSource(remote, network, place, options));
    return await use(
      await openLocalSource(
        (address as { path: string }).path,
        config.get('collection-id'),
        Verifier.for(config, 'summary', options),
        options.signal,
      ),
    );
  } catch (error) {
    throw classify(error);
  } finally {
    network?.client.close();
  }
}
