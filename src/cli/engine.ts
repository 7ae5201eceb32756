/* V8's defaults suit a server that runs for days. A pull is over before most of its compiling has paid off. */
import { setFlagsFromString } from 'node:v8';

/** With less inlining, Node 20's one optimiser takes a quarter of the time. Later ones have a cheaper tier. */
const NODE_20_FLAGS = [
  '--max-inlined-bytecode-size=30',
  '--no-turbo-loop-peeling',
  '--no-turbo-escape',
  '--interrupt-budget=200000',
];

export function tuneEngine(): void {
  // For undici's WebAssembly parser.
  setFlagsFromString('--liftoff-only');
  // Left alone, the heap grows to four times what is live before it is collected.
  setFlagsFromString('--heap-growing-percent=100');
  if (process.versions.node.startsWith('20.')) for (const flag of NODE_20_FLAGS) setFlagsFromString(flag);
}
