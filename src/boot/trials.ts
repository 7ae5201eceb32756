/*
 * The log of an entry that is not yet known to be good: SYSROOT/state/cfstore/trials/NAME. It is empty once the entry is.
 *
 *   reboots N       from `deploy`: how many failed boots may restart the machine
 *   start           from setup-root, at each boot
 *   failed: TEXT    from setup-root, or from the script in units.ts
 */
import { readdirSync, rmSync, truncateSync } from 'node:fs';
import { dirname } from 'node:path';
import { ifPresent } from '../errors.js';
import { makeDirectories } from '../native/files.js';
import { readStateFile, replaceFile } from '../store/state.js';
import type { BootState } from './state.js';

const TRIALS = 'state/cfstore/trials';

export function startTrial(state: BootState, name: string, reboots: number): void {
  const path = state.access(TRIALS, name);
  makeDirectories(dirname(path), 0o700);
  replaceFile(path, `reboots ${reboots}\n`);
}

/** The file stays, since the running system has it mounted. */
export function endTrial(state: BootState, name: string): void {
  if (readStateFile(state.access(TRIALS, name))?.length) truncateSync(state.access(TRIALS, name));
}

export function removeTrialsExcept(state: BootState, names: string[]): void {
  for (const name of ifPresent(() => readdirSync(state.access(TRIALS))) ?? [])
    if (!names.includes(name)) rmSync(state.access(TRIALS, name), { force: true });
}

function readTrial(state: BootState, name: string): string[] {
  return readStateFile(state.access(TRIALS, name))?.toString().split('\n') ?? [];
}

/** How many boots got as far as setup-root. */
export function countStarts(state: BootState, name: string): number {
  return readTrial(state, name).filter((line) => line === 'start').length;
}

/** Why the entry's boots so far did not end well. */
export function explainTrial(state: BootState, name: string): string {
  const lines = readTrial(state, name);
  const reason = lines.findLast((line) => line.startsWith('failed: '))?.slice('failed: '.length);
  if (reason) return reason;
  return lines.includes('start')
    ? 'it started, but crashed, hung or was restarted before its boot was complete'
    : 'its kernel or initramfs never got as far as mounting the root';
}
