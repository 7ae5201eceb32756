import { entryOf, string } from '../../src/formats/gvariant/codecs.js';
import { pull } from '../../src/index.js';
import { Forge } from './forge.js';

/** Commit metadata with text values. */
export function textMetadata(fields) {
  return Object.entries(fields).map(([key, text]) => entryOf(key, string, text));
}

/** A function that publishes the next version of the ref `os`, pulls it, and returns the pull's report on it. */
export function releases(repository) {
  const forge = new Forge();
  let version = 0;
  return async (files, fields = {}) => {
    const metadata = textMetadata({ version: String(++version), ...fields });
    forge.commit('os', typeof files === 'function' ? files(forge) : files, { timestamp: BigInt(version), metadata });
    return (await pull(repository, forge.path, ['os'])).targets[0];
  };
}
