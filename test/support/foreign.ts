/* Puts into a repository what other programs would, by hand. */
import { mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { encodeSplitstream, inlineBody } from '../../src/formats/repository/splitstream.js';
import { computeVerityDigest } from '../../src/index.js';
import { objectFile } from './inspect.js';

export function putObject(repository, content) {
  const digest = computeVerityDigest(Buffer.from(content), repository.algorithm);
  mkdirSync(dirname(objectFile(repository, digest)), { recursive: true });
  writeFileSync(objectFile(repository, digest), content);
  return digest;
}

export function putLink(repository, path, target) {
  mkdirSync(dirname(join(repository.path, path)), { recursive: true });
  rmSync(join(repository.path, path), { force: true });
  symlinkSync(target, join(repository.path, path));
}

export function putEntry(repository, path, digest) {
  putLink(repository, path, `../objects/${digest.slice(0, 2)}/${digest.slice(2)}`);
  return digest;
}

export function putStream(repository, objectRefs, named = {}) {
  const stream = {
    contentType: 99n,
    objectRefs,
    namedRefs: new Map(Object.entries(named)),
    ...inlineBody(Buffer.from('data')),
  };
  return putObject(repository, encodeSplitstream(stream, repository.algorithm));
}
