/* Messages are worded once, for the command. A program gets them with its own options in place of the flags. */
import { CfstoreError } from '../errors.js';
import type { OperationEvent } from '../operation.js';
import { PartialPullError } from '../pull/report.js';
import { ALL_OPTIONS } from './options.js';

/** What is in quotes is a name, or a command line to run. */
const QUOTED_OR_FLAG = /"[^"]*"|(?<=^|[\s(])--(no-)?([a-z][a-z\d-]*)/g;

function nameOptions(text: string): string {
  return text.replace(QUOTED_OR_FLAG, (match: string, negated?: string, flag?: string) => {
    if (flag === 'repo') return 'its path';
    const name = flag?.replace(/-(.)/g, (_, letter: string) => letter.toUpperCase()) ?? '';
    return ALL_OPTIONS.has(name) ? `\`${name}${negated ? ': false' : ''}\`` : match;
  });
}

export function rewordEvent(event: OperationEvent): OperationEvent {
  return event.type === 'progress' ? event : { ...event, message: nameOptions(event.message) };
}

/** In place, so that it keeps its class and its stack. */
export function rewordError(error: unknown): unknown {
  if (!(error instanceof CfstoreError)) return error;
  const failures = error instanceof PartialPullError ? error.result.failures : [];
  for (const worded of [error, ...failures])
    Object.assign(worded, {
      problem: nameOptions(worded.problem),
      remedy: worded.remedy && nameOptions(worded.remedy),
    });
  return Object.assign(error, { message: nameOptions(error.message) });
}
