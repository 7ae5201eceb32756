import { join } from 'node:path';
import { commitDirectory, publish } from '../../src/index.js';
import { writeTree } from './ostree.js';
import { newRepository, scratch } from './scratch.js';

/** A repository to commit into, and a place to publish to. Each commit is a second later than the last. */
export async function publisher() {
  const [repository, dest] = [await newRepository(), join(scratch(), 'dest')];
  let timestamp = 1000;
  const commit = (ref, files, options) =>
    commitDirectory(repository, typeof files === 'string' ? files : writeTree(files), {
      ref,
      timestamp: timestamp++,
      ...options,
    });
  const release = async (ref, files, options) => ({
    ...(await commit(ref, files)),
    published: await publish(repository, dest, [ref], options),
  });
  return { repository, dest, commit, release };
}

/** The same bytes, but for a few that depend on `version`. */
export function edited(bytes, version) {
  return bytes.map((byte, position) => (position % 997 === version ? byte + 1 : byte));
}
