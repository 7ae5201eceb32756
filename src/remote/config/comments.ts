/* libostree takes a comment after a value for a part of that value, which its writer never means. */
import { existsSync } from 'node:fs';
import { CfstoreError } from '../../errors.js';
import type { KeyGroup } from '../../formats/config/keyfile.js';

/** In these fields a ";" separates items, so only a "#" starts a comment. */
const LIST_FIELDS = /^(branches|gpgkeypath|sign-verify(-summary)?|verification-\w+-key)$/;
/** Prose, and the fields that only cfstore writes. */
const VERBATIM_FIELDS = /^(cfstore-.*|xa\.title|Title|unconfigured-state)$/;

function commentStart(field: string, value: string): number {
  return VERBATIM_FIELDS.test(field) ? -1 : value.search(LIST_FIELDS.test(field) ? /\s+#/ : /\s+[#;]/);
}

/** A path stays whole, since it may be one such as `/media/disk #2`. */
export function withoutComments(group: KeyGroup): KeyGroup {
  return new Map(
    [...group].map(([field, value]) => {
      const start = value.startsWith('/') ? -1 : commentStart(field, value);
      return [field, start < 0 ? value : value.slice(0, start)];
    }),
  );
}

/** Refuses a path that seems to end in a comment, unless it exists as it is written. */
export function checkCommentedPaths(group: KeyGroup): void {
  for (const [field, value] of group) {
    if (!value.startsWith('/') || commentStart(field, value) < 0 || existsSync(value)) continue;
    throw new CfstoreError('MALFORMED', `its ${field} has a comment after the path`, 'Put that on a line of its own.');
  }
}
