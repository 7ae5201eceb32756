import { onTestFinished } from 'vitest';
import { openNetwork } from '../../src/remote/transport/network.js';

/** The whole stack of transports over one URL, for as long as the test. By default nothing is retried. */
export function transportTo(url, { proxy = undefined, caFile = undefined, http2 = true, ...options } = {}) {
  const settings = { caFile, client: undefined, permissive: false, proxy, http2 };
  const { client, reach } = openNetwork(settings, { retries: 0, ...options });
  onTestFinished(() => client.close());
  const transport = reach([client.directory(new URL(url))]);
  /** What the receiver was left with. `head` is null if it was never opened. */
  const fetch = async (path, request = {}) => {
    let [head, chunks] = [null, []];
    const open = (opened) => {
      [head, chunks] = [opened, []];
      return { write: (chunk) => void chunks.push(Buffer.from(chunk)) };
    };
    await transport.get({ path, open, ...request });
    return { head, bytes: Buffer.concat(chunks) };
  };
  return { transport, fetch, text: async (path) => (await fetch(path)).bytes.toString() };
}
