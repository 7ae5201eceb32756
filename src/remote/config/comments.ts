/* libostree takes a comment after a value, and quotes around it, for parts of that value, which its writer never means. */
import { existsSync } from 'node:fs';
import { CfstoreError } from '../../errors.js';
import type { KeyGroup } from '../../formats/config/keyfile.js';

/** In these fields a ";" separates items, so only a "#" starts a comment. */
const LIST_FIELDS = /^(branches|gpgkeypath|sign-verify(-summary)?|verification-\w+-key)$/;
/** Prose, and the fields that only cfstore writes. */
const VERBATIM_FIELDS = /^(cfstore-.*|xa\.title|Title|Comment|Description|unconfigured-state)$/;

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

/** Refuses a value in quotes, and a path that seems to end in a comment unless it exists as it is written. */
export function checkValues(group: KeyGroup): void {
  for (const [field, value] of withoutComments(group)) {
    if (!VERBATIM_FIELDS.test(field) && /^(["']).*\1$/s.test(value))
      throw new CfstoreError('MALFORMED', `its ${field} is in quotes`, 'Write it with no quotes around it.');
    if (value.startsWith('/') && commentStart(field, value) >= 0 && !existsSync(value))
      throw new CfstoreError(
        'MALFORMED',
        `its ${field} has a comment after the path`,
        'Put that on a line of its own.',
      );
  }
}
