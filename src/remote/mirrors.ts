import { CfstoreError, hasCode } from '../errors.js';
import type { Receiver } from '../store/ingest.js';
import { type Head, type Request, TransientError, type Transport } from './transport.js';

/** Several copies of one repository. One that fails goes to the end of the line, and one that delivers goes to the front. */
export function withMirrors(transports: Transport[]): Transport {
  if (transports.length === 1) return transports[0] as Transport;
  let order = transports;
  const down = new Set<Transport>();
  const others = (mirror: Transport): Transport[] => order.filter((other) => other !== mirror);

  async function get(request: Request): Promise<void> {
    let started = false;
    const open = (head: Head): Receiver => {
      started = true;
      return request.open(head);
    };
    const absent: CfstoreError[] = [];
    const failures: CfstoreError[] = [];
    const wasDown = new Set(down);

    for (const mirror of request.fresh
      ? rotate(order.filter((one) => !down.has(one))).concat(order.filter((one) => down.has(one)))
      : order) {
      // Waiting on a mirror that is known to be down would only delay the news that a file is lost.
      if (absent.length > 0 && (request.optional || wasDown.has(mirror))) break;
      try {
        await mirror.get({ ...request, open });
        down.delete(mirror);
        if (order[0] !== mirror) order = [mirror, ...others(mirror)];
        return;
      } catch (error) {
        if (!hasCode(error, 'NOT_FOUND', 'NETWORK')) throw error;
        (error.code === 'NOT_FOUND' ? absent : failures).push(error);
        if (error.code === 'NOT_FOUND') {
          down.delete(mirror);
        } else {
          down.add(mirror);
          order = [...others(mirror), mirror];
        }
        // The retry around this knows how far the body got.
        if (started) throw error;
      }
    }

    const [first] = absent;
    if (!first) throw failures.find((error) => error instanceof TransientError) ?? failures[0];
    const rest =
      absent.length > 1
        ? `, and from ${absent.length === 2 ? 'the other mirror' : `${absent.length - 1} other mirrors`}`
        : '';
    throw new CfstoreError(
      'NOT_FOUND',
      first.problem + rest + (down.size > 0 ? ` (${down.size} more cannot be reached)` : ''),
    );
  }
  return { get };
}

function rotate<T>(items: T[]): T[] {
  return [...items.slice(1), ...items.slice(0, 1)];
}
