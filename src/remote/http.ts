import type { Dispatcher } from 'undici';
import { CfstoreError } from '../errors.js';
import type { Receiver } from '../store/ingest.js';
import { packageVersion } from '../version.js';
import type { Request, Traffic, Transport } from './transport.js';

/** As in libostree: buckets answer 403 for what they do not have. */
const ABSENT = [403, 404, 410];

export async function httpTransport(base: URL, traffic: Traffic, connections: number): Promise<Transport> {
  const { Agent } = await import('undici');
  const agent = new Agent({ connections, headersTimeout: 30_000, bodyTimeout: 30_000 });
  const headers = ['user-agent', `cfstore/${packageVersion()}`];
  const prefix = base.pathname.replace(/\/*$/, '/');

  function get({ path, signal, open }: Request): Promise<void> {
    const url = base.origin + prefix + path;
    let abort = (): void => {};
    return new Promise<void>((resolve, reject) => {
      signal?.throwIfAborted();
      let controller: Dispatcher.DispatchController | undefined;
      let receiver: Receiver | undefined;
      let status = 0;
      const fail = (error: unknown): void => {
        reject(error);
        controller?.abort(error as Error);
      };
      abort = (): void => fail(signal?.reason);
      signal?.addEventListener('abort', abort);
      traffic.requests++;
      agent.dispatch(
        { origin: base.origin, path: prefix + path, method: 'GET', headers },
        {
          onRequestStart(started): void {
            controller = started;
          },
          onResponseStart(_, statusCode, fields): void {
            status = statusCode;
            try {
              if (status === 200) receiver = open({ size: Number(fields['content-length']) || undefined });
            } catch (error) {
              fail(error);
            }
          },
          onResponseData(flow, chunk): void {
            try {
              if (receiver) traffic.bytes += chunk.length;
              const wait = receiver?.write(chunk);
              if (!wait) return;
              flow.pause();
              wait.then(() => flow.resume());
            } catch (error) {
              fail(error);
            }
          },
          onResponseEnd(): void {
            if (receiver) resolve();
            else reject(new CfstoreError(ABSENT.includes(status) ? 'NOT_FOUND' : 'NETWORK', `${status} from ${url}`));
          },
          onResponseError(_, error): void {
            reject(
              new CfstoreError(
                'NETWORK',
                `no answer from ${url} (${error.message})`,
                'Check the network, then pull again.',
              ),
            );
          },
        },
      );
    }).finally(() => signal?.removeEventListener('abort', abort));
  }
  return { get, close: () => agent.destroy() };
}
