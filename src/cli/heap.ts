/* Has the JavaScript heap follow the memory budget. Only the command may: a library's heap is its host's. */

import { MiB } from '../formats/limits.js';
import { MemoryBudget } from '../native/memory-budget.js';
import type { Size } from '../options/kinds.js';
import { isSingleFile } from '../own-command.js';

/** Budgets in which V8's own choices do no harm. The single file starts with a smaller young generation. */
const AMPLE = { singleFile: 192 * MiB, npm: 512 * MiB };

export async function fitHeap(setting: Size | undefined): Promise<void> {
  const { bytes } = new MemoryBudget(setting);
  if (bytes >= AMPLE.npm || (bytes >= AMPLE.singleFile && isSingleFile())) return;
  const { setFlagsFromString } = await import('node:v8');
  // These two are read at each collection, so they work after the start.
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=30');
}
