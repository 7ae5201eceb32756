/*
 * What `pull --subpath` stores: a commit of its own, whose tree has only the wanted paths.
 *
 *   cfstore.part-of    ay   the whole commit's id
 *   cfstore.subpaths   as   absolute, sorted, and none inside another
 *
 * It is complete in itself and has another id, so no program takes it for the whole commit or for a delta's base.
 * It is bound to no ref at all, so none publishes it under one.
 */
import { CfstoreError } from '../../errors.js';
import { abbreviate, quote } from '../../text.js';
import * as gv from '../gvariant/codecs.js';
import type { Checksum } from '../ids.js';
import { COMPOSEFS_DIGEST_KEY, type Commit, type CommitObject, commitCodec, REF_BINDING_KEY } from './commit.js';
import { checksumField } from './fields.js';

const PART_OF_KEY = 'cfstore.part-of';
const SUBPATHS_KEY = 'cfstore.subpaths';
/** These describe the whole tree. */
const DROPPED_KEYS = [REF_BINDING_KEY, COMPOSEFS_DIGEST_KEY, 'ostree.sizes', 'ostree.bootable'];

const textList = gv.array(gv.string, 100_000);

export interface Part {
  /** The whole commit. */
  commit: Checksum;
  subpaths: string[];
}

/** Null for a whole commit. */
export function partOf({ metadata }: Commit): Part | null {
  const commit = gv.lookup(metadata, PART_OF_KEY, checksumField);
  return commit ? { commit, subpaths: gv.lookup(metadata, SUBPATHS_KEY, textList) ?? [] } : null;
}

export function refusePart(id: Checksum, commit: Commit): void {
  const part = partOf(commit);
  if (!part) return;
  const problem = `commit ${abbreviate(id)} has only some paths of commit ${abbreviate(part.commit)}`;
  throw new CfstoreError('UNSUPPORTED', problem, 'Pull all of it, with --subpath /.');
}

export function encodePartialCommit({ id, commit }: CommitObject, subpaths: string[], rootTree: Checksum): Buffer {
  const metadata = [
    ...commit.metadata.filter(({ key }) => !DROPPED_KEYS.includes(key)),
    gv.entryOf(REF_BINDING_KEY, textList, []),
    gv.entryOf(PART_OF_KEY, checksumField, id),
    gv.entryOf(SUBPATHS_KEY, textList, subpaths),
  ];
  return gv.encode(commitCodec, { ...commit, metadata, parent: null, rootTree });
}

/** Empty if they cover everything. */
export function normalizeSubpaths(given: readonly string[]): string[] {
  const paths = given.map((path) => {
    const names = path.split('/').filter((name) => name !== '' && name !== '.');
    if (path === '' || names.includes('..') || path.includes('\0'))
      throw new CfstoreError(
        'USAGE',
        `${quote(path)} is not a subpath`,
        'Write a path in the commit, such as /usr/share.',
      );
    return names.map((name) => `/${name}`).join('');
  });
  const outermost = [...new Set(paths)].filter((path) => !paths.some((other) => path.startsWith(`${other}/`)));
  return outermost.filter((path) => path !== '').sort();
}
