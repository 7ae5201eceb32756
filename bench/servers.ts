/* nginx on loopback, near and far. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { startNginx } from '../test/support/nginx.js';
import { execute } from './measure.js';
import { startRelay } from './relay.js';
import type { Setup } from './setup.js';
import { CFSTORE } from './tools.js';

export const ROUND_TRIP = 30;

export interface Servers {
  /** What is served. `plain` is the corpus as libostree made it, `bags` is a copy with bags, and `desktop` the desktop. */
  served: string;
  url: string;
  distantUrl: string;
  /** As distant, with TLS and HTTP/2. */
  secure: { url: string; caFile: string };
  /** Reads one of those folders, so that the server does not wait for the disk. */
  warm(folder: string): Promise<unknown>;
  takeLog(): { bytes: number; connection: number }[];
  close(): Promise<void>;
}

export async function startServers({ corpus, desktop }: Setup, work: string): Promise<Servers> {
  const served = join(work, 'served');
  mkdirSync(served);
  for (const [name, source] of Object.entries({ plain: corpus, bags: corpus, desktop: desktop.archive }))
    await execute(['cp', '-al', source, join(served, name)]);
  await execute([...CFSTORE, 'publish', join(served, 'bags'), '--deltas=none']);
  const nginx = await startNginx(served);
  const relay = await startRelay(nginx.url, ROUND_TRIP);
  // By default nginx ends a connection after 1,000 requests, which a CDN does not.
  const secure = await startNginx(served, { tls: 'http2', directives: 'keepalive_requests 1000000;' });
  const secureRelay = await startRelay(secure.url, ROUND_TRIP);
  const close = async (): Promise<void> => {
    relay.close();
    secureRelay.close();
    await Promise.all([nginx.close(), secure.close()]);
  };
  const warm = (folder: string): Promise<unknown> =>
    execute(['sh', '-c', 'find "$0" -type f -exec cat {} + >/dev/null', join(served, folder)]);
  return {
    served,
    warm,
    url: nginx.url,
    distantUrl: relay.url,
    secure: { url: secureRelay.url, caFile: secure.caFile },
    takeLog: () => [...nginx.takeLog(), ...secure.takeLog()],
    close,
  };
}
