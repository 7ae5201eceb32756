/* Each of these acts on the whole process. */
import { addon } from './addon.js';

/** Has V8 collect all garbage and shrink its heap, which takes some tens of milliseconds. */
export function collectGarbage(): void {
  addon().collectGarbage();
}

/** Has malloc give back any freed stretch of this size. */
export function limitMallocSlack(bytes: number): void {
  addon().limitMallocSlack(bytes);
}

/** Gives back the free pages that lie between malloc's used ones. */
export function trimMalloc(): void {
  addon().trimMalloc();
}
