/* Has the heaps of JavaScript and of C follow the memory budget. Only the command may: a library's heaps are its host's. */
import { ownMemory } from '../native/free-memory.js';
import { collectGarbage, limitMallocSlack, trimMalloc } from '../native/heap.js';
import { MemoryBudget } from '../native/memory-budget.js';
import type { Size } from '../options/kinds.js';
import { isSingleFile } from '../own-command.js';

const MiB = 2 ** 20;
/** Budgets in which V8's own choices do no harm. The single file starts with a smaller young generation. */
const AMPLE = { singleFile: 192 * MiB, npm: 512 * MiB };
const MALLOC_SLACK = { ample: MiB / 4, tight: MiB / 8 };
/** What the heaps must leave to the kernel and the page cache. */
const HEADROOM = 12 * MiB;
/** Garbage may take this share of the room that was left after the last collection, or else this many bytes. */
const [GARBAGE_SHARE, LEAST_GARBAGE] = [1 / 4, 2 * MiB];
/** In milliseconds. A fast link leaves a megabyte of garbage in each. */
const CHECK_INTERVAL = 5;

export function fitHeap(setting: Size | undefined): void {
  const { bytes } = new MemoryBudget(setting);
  const isAmple = bytes >= AMPLE.npm || (bytes >= AMPLE.singleFile && isSingleFile());
  limitMallocSlack(isAmple ? MALLOC_SLACK.ample : MALLOC_SLACK.tight);
  if (!isAmple) collectAsItGrows(bytes - HEADROOM);
}

/** Node reads each piece of a download into a new buffer, and V8 lets up to 64 MiB of dead ones pile up. */
function collectAsItGrows(ceiling: number): void {
  let least = ownMemory();
  const check = (): void => {
    const now = ownMemory();
    least = Math.min(least, now);
    if (now - least < Math.max(LEAST_GARBAGE, GARBAGE_SHARE * (ceiling - least))) return;
    collectGarbage();
    trimMalloc();
    least = ownMemory();
  };
  setInterval(check, CHECK_INTERVAL).unref();
}
