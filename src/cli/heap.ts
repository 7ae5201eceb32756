/* Has the heaps of JavaScript and of C follow the memory budget. Only the command may: a library's heaps are its host's. */
import { ownMemory } from '../native/free-memory.js';
import { limitMallocSlack, trimMalloc } from '../native/mapping.js';
import { MemoryBudget } from '../native/memory-budget.js';
import type { Size } from '../options/kinds.js';
import { isSingleFile } from '../own-command.js';

const MiB = 2 ** 20;
/** Budgets in which V8's own choices do no harm. The single file starts with a smaller young generation. */
const AMPLE = { singleFile: 192 * MiB, npm: 512 * MiB };
const MALLOC_SLACK = { ample: MiB / 4, tight: MiB / 8 };
/** What the heap should leave to Node's code and the page cache. */
const HEADROOM = 40 * MiB;
/** Garbage is collected when the process has grown by this much. It is looked at this often, in milliseconds. */
const [GROWTH, INTERVAL] = [2 * MiB, 10];

export async function fitHeap(setting: Size | undefined): Promise<void> {
  const { bytes } = new MemoryBudget(setting);
  const isAmple = bytes >= AMPLE.npm || (bytes >= AMPLE.singleFile && isSingleFile());
  limitMallocSlack(isAmple ? MALLOC_SLACK.ample : MALLOC_SLACK.tight);
  if (isAmple) return;
  const [{ setFlagsFromString }, { runInNewContext }] = await Promise.all([import('node:v8'), import('node:vm')]);
  // V8 reads these as it goes, so they work after the start.
  for (const flag of ['--semi-space-growth-factor=1', '--heap-growing-percent=30', '--expose-gc'])
    setFlagsFromString(flag);
  collectAsItGrows(runInNewContext('gc'), bytes - HEADROOM);
}

/**
 * Node reads each piece of a download into a new buffer, and V8 lets up to 64 MiB of dead ones pile up. Past `crowded`,
 * the old generation is collected too, for the columns that tables have outgrown.
 */
function collectAsItGrows(collect: (options?: { type: 'minor' }) => void, crowded: number): void {
  let least = ownMemory();
  let nextFull = crowded;
  const check = (): void => {
    const now = ownMemory();
    least = Math.min(least, now);
    if (now - least < GROWTH) return;
    if (now < nextFull) collect({ type: 'minor' });
    else collect();
    trimMalloc();
    least = ownMemory();
    if (now >= nextFull) nextFull = Math.max(crowded, least + 2 * GROWTH);
  };
  setInterval(check, INTERVAL).unref();
}
