import { type CfstoreError, hasCode } from '../../errors.js';
import type { Receiver } from '../../store/write/ingest.js';
import {
  AbsentError,
  type Head,
  isForbidden,
  type Request,
  receiving,
  TransientError,
  type Transport,
} from './transport.js';

/** A mirror that has never answered is given up for dead after this many failures. */
const MAX_SILENT_FAILURES = 3;
/** How many mirrors must lack an optional file. */
const WITNESSES = 3;

interface Mirror {
  transport: Transport;
  hasAnswered: boolean;
  /** Since it last answered. */
  failures: number;
}

function isDead({ hasAnswered, failures }: Mirror): boolean {
  return !hasAnswered && failures >= MAX_SILENT_FAILURES;
}

/** The live mirrors from the second on, for when the first has given something wrong. */
function fromSecond(order: Mirror[]): Mirror[] {
  const live = order.filter(({ failures }) => failures === 0);
  return [...live.slice(1), ...live.slice(0, 1), ...order.filter(({ failures }) => failures > 0)];
}

/** Several copies of one repository. One that fails goes to the end of the line, and one that delivers goes to the front. */
export function withMirrors(transports: Transport[]): Transport {
  if (transports.length === 1) return transports[0] as Transport;
  let order = transports.map((transport): Mirror => ({ transport, hasAnswered: false, failures: 0 }));
  const others = (mirror: Mirror): Mirror[] => order.filter((other) => other !== mirror);

  async function get(request: Request): Promise<void> {
    let started = false;
    const open = (head: Head): Receiver => {
      started = true;
      return request.open(head);
    };
    const absent: CfstoreError[] = [];
    const failures: CfstoreError[] = [];
    let hope: CfstoreError | undefined;

    for (const mirror of request.fresh ? fromSecond(order) : order) {
      const enoughSaid = request.optional ? absent.length >= WITNESSES || mirror.failures > 0 : isDead(mirror);
      if (absent.length > 0 && enoughSaid) continue;
      try {
        await mirror.transport.get(receiving(request, open));
        Object.assign(mirror, { hasAnswered: true, failures: 0 });
        if (order[0] !== mirror) order = [mirror, ...others(mirror)];
        return;
      } catch (error) {
        if (hasCode(error, 'NOT_FOUND')) {
          Object.assign(mirror, { hasAnswered: true, failures: 0 });
          absent.push(error);
          continue;
        }
        if (!hasCode(error, 'NETWORK')) throw error;
        mirror.failures++;
        order = [...others(mirror), mirror];
        failures.push(error);
        // The retry around this knows how far the body got.
        if (started) throw error;
        if (error instanceof TransientError && !isDead(mirror)) hope ??= error;
      }
    }

    const [first] = absent;
    if (!first) throw failures.find((error) => error instanceof TransientError) ?? failures[0];
    // The mirror that failed may be the one that has the file.
    if (hope && !request.optional) throw hope;
    const rest =
      absent.length > 1
        ? `, and from ${absent.length === 2 ? 'the other mirror' : `${absent.length - 1} other mirrors`}`
        : '';
    const down = order.filter((mirror) => mirror.failures > 0).length;
    const problem = first.problem + rest + (down > 0 ? ` (${down} more cannot be reached)` : '');
    throw new AbsentError(problem, { forbidden: isForbidden(first) });
  }
  return { get };
}
