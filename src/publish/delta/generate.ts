/* `delta generate`: one file that holds a whole update, for machines with no network. */

import { withContext } from '../../errors.js';
import { encodeSignedSuperblock, encodeSuperblock } from '../../formats/delta/superblock.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Checksum } from '../../formats/ids.js';
import { MAX_SIGNED_SIZE, tooLarge } from '../../formats/limits.js';
import { refusePart } from '../../formats/ostree/partial-commit.js';
import type { Options } from '../../options/table.js';
import { loadCommit } from '../../store/commits.js';
import { withLock } from '../../store/lock.js';
import { readCommitMeta } from '../../store/refs/records.js';
import { resolveRevision } from '../../store/refs/revisions.js';
import type { Repository } from '../../store/repository.js';
import { storeReader } from '../readers.js';
import { Signers } from '../signing.js';
import { compileDelta } from './compile.js';

export type GenerateOptions = Options<'generateDelta'>;

export interface GeneratedDelta {
  from: Checksum | null;
  to: Checksum;
  bytes: Buffer;
}

/** Every key signs the commit. ed25519 keys sign the superblock too, which has no GPG form. */
export async function generateDelta(repository: Repository, options: GenerateOptions): Promise<GeneratedDelta> {
  const signers = await Signers.open(options);
  const superblockSigners = signers.only('ed25519');
  return withLock(repository, 'shared', options, async () => {
    const load = (revision: string): ReturnType<typeof loadCommit> =>
      loadCommit(repository, resolveRevision(repository, revision));
    const [from, to] = [options.from === undefined ? null : load(options.from), load(options.to)];
    for (const tree of from ? [from, to] : [to]) refusePart(tree.id, tree.commit);
    const stored = readCommitMeta(repository, to.id);
    const detached = await signers.sign(to.bytes, stored ? gv.decode(gv.dictionary, stored) : []);
    const commitMeta = detached.length > 0 ? gv.encode(gv.dictionary, detached) : null;

    const reader = storeReader(repository, from ? [to, from] : [to]);
    const { superblock, parts } = await compileDelta(
      { from, to, reader, commitMeta, allowFallbacks: false, label: options.to },
      options,
    );
    const plain = encodeSuperblock({
      ...superblock,
      parts: superblock.parts.map((part) => ({ ...part, inline: parts[part.index] as Buffer })),
    });
    if (!superblockSigners.isEmpty && plain.length > MAX_SIGNED_SIZE)
      throw withContext(
        tooLarge('it', MAX_SIGNED_SIZE),
        'cannot sign the delta',
        'Sign with GPG, or publish it to a destination.',
      );
    const bytes = superblockSigners.isEmpty
      ? plain
      : encodeSignedSuperblock(plain, await superblockSigners.sign(plain));
    return { from: superblock.from, to: to.id, bytes };
  });
}
