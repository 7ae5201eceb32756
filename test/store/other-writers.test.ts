/* Repositories that `cfsctl` wrote, rebuilt here from its format, and one that an earlier cfstore wrote. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { encodeSplitstream } from '../../src/formats/repository/splitstream.js';
import * as cfstore from '../../src/index.js';
import { loadCommit, readCommitStream } from '../../src/store/commits.js';
import { putEntry, putLink, putObject, putStream } from '../support/foreign.js';
import { Forge, someFiles } from '../support/forge.js';
import { formatTwoImage } from '../support/format-2.js';
import { listing, objectFile, objectNames } from '../support/inspect.js';
import { mounted } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { objectsOf, plainCommitStream } from '../support/plain-commit.js';
import { ROOT, run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening } from '../support/serve.js';
import { SIGNED_REF, SIGNED_VERSIONS, unpackSigned } from '../support/signed.js';

const { fsck, gc, getImage, openRepository, pull } = cfstore;
const files = { file: someFiles('f', 1).f0 };
const withOlderHeader = (bytes) =>
  Buffer.concat([bytes.subarray(16, 32), Buffer.from('\0\0SplitStream\0\x01\x0c', 'latin1'), bytes.subarray(32)]);

/** A repository that holds `old` as cfsctl leaves it: no map, no cache and no folder of ours. */
async function fromCfsctl({ image, olderHeader = false, change = () => {} }) {
  const [forge, ours, repository] = [new Forge(), await newRepository(), await newRepository()];
  const commit = forge.commit('old', files);
  forge.commit('new', { ...files, more: 'more' });
  await pull(ours, forge.path, ['old']);
  const digest = putObject(repository, files.file);
  const objects = objectsOf(loadCommit(ours, commit));
  change(objects.get(forge.file(files.file)));

  const namedRefs = new Map([['other.extra', putObject(repository, 'extra')]]);
  const imageBytes = { none: null, ours: (await getImage(ours, 'old')).bytes, 'format 2': formatTwoImage(digest, 300) }[
    image
  ];
  if (imageBytes) {
    const imageDigest = putObject(repository, imageBytes);
    namedRefs.set('composefs.image', putEntry(repository, `images/${imageDigest}`, imageDigest));
  }
  const stream = encodeSplitstream({ ...plainCommitStream(commit, objects), namedRefs }, 'sha256');
  putEntry(
    repository,
    `streams/ostree-commit-${commit}`,
    putObject(repository, olderHeader ? withOlderHeader(stream) : stream),
  );
  putLink(repository, 'streams/refs/ostree/old', `../../ostree-commit-${commit}`);
  return { forge, repository, commit, namedRefs };
}

test.for([{ image: 'ours' }, { image: 'ours', olderHeader: true }, { image: 'none' }, { image: 'format 2' }])(
  'a commit stream with no map is reused, checked, kept and mounted (%j)',
  async (form, context) => {
    needs(context, 'root', 'mount');
    const { forge, repository, commit, namedRefs } = await fromCfsctl(form);
    expect((await fsck(repository)).problems).toEqual([]);
    const { options, warnings } = listening();
    expect((await pull(repository, forge.path, ['new'], options)).targets[0].reused.files).toBe(1);
    await cfstore.untag(repository, 'new');
    await gc(repository, options);

    const after = readCommitStream(repository, commit).namedRefs;
    expect(Object.fromEntries(after)).toEqual({
      ...Object.fromEntries(namedRefs),
      'ostree.object-map': expect.any(String),
    });
    expect(readFileSync(join(await mounted(repository, 'old'), 'file'))).toEqual(files.file);
    expect([warnings, (await fsck(repository)).problems]).toEqual([[], []]);
  },
);

test('pulling such a commit again keeps what the other program attached', async () => {
  const { forge, repository, commit, namedRefs } = await fromCfsctl({ image: 'none' });
  await pull(repository, forge.path, ['old']);
  expect(readCommitStream(repository, commit).namedRefs.get('other.extra')).toBe(namedRefs.get('other.extra'));
});

test('a file that was inlined by another rule does not change our image', async () => {
  const inline = (object) => Object.assign(object, { data: Buffer.concat([object.data, files.file]), digest: null });
  const { forge, repository } = await fromCfsctl({ image: 'none', change: inline });
  const [ours, clean] = await Promise.all(
    [repository, await newRepository()].map((one) => pull(one, forge.path, ['new'])),
  );
  expect(ours.targets[0].image).toBe(clean.targets[0].image);
  expect((await fsck(repository)).problems).toEqual([]);
});

test('a format 2 root image and a foreign stream are whole after pull, gc and repair', async (context) => {
  needs(context, 'fsck.erofs');
  const [forge, repository] = [new Forge(), await newRepository()];
  const image = putObject(repository, formatTwoImage(putObject(repository, 'content'), 7));
  putLink(repository, 'images/refs/boot', `../${putEntry(repository, `images/${image}`, image)}`);
  putEntry(repository, 'streams/oci-layer', putStream(repository, [putObject(repository, 'layer')]));
  putLink(repository, 'streams/refs/oci/app', '../../oci-layer');
  expect(run('sh', '-c', 'fsck.erofs "$0" 2>&1', objectFile(repository, image))).toBe('');
  expect([...cfstore.dumpImage(readFileSync(objectFile(repository, image)))].map((line) => line.split(' ')[0])).toEqual(
    ['/', '/ab', '/file'],
  );

  const before = objectNames(repository);
  forge.commit('os', files);
  await pull(repository, forge.path, ['os']);
  await cfstore.untag(repository, 'os');
  await gc(repository);
  expect([(await cfstore.repair(repository)).problems, objectNames(repository)]).toEqual([[], before]);
});

test('unknown features: a compatible one is ignored, and a read-only one forbids every write', async () => {
  const { forge, repository } = await fromCfsctl({ image: 'ours' });
  const withFeatures = (features, more) => {
    writeFileSync(
      join(repository.path, 'meta.json'),
      JSON.stringify({ version: 1, algorithm: 'fsverity-sha256-12', features, ...more }),
    );
    return openRepository(repository.path);
  };
  const readOnly = withFeatures({ 'read-only-compatible': ['wings'] });
  const before = listing(repository.path);
  const writes = [
    () => pull(readOnly, forge.path, ['new']),
    () => gc(readOnly),
    () => cfstore.tag(readOnly, 'old', 'x'),
    () => cfstore.untag(readOnly, 'old'),
    () => cfstore.updateCache(readOnly),
    () => cfstore.addRemote(readOnly, 'r', forge.path),
  ];
  for (const write of writes) await expect(write()).rejects.toThrow(/do not know the feature wings/);
  expect([(await fsck(readOnly)).problems, listing(repository.path)]).toEqual([[], before]);

  const formatZero = withFeatures({ compatible: ['wheels'] }, { erofs_formats: { default: 0 }, unknown: true });
  await pull(formatZero, forge.path, ['new']);
  expect((await getImage(formatZero, 'new')).bytes.readUInt32LE(12)).toBe(0);
});

test('a newer cfstore folder is refused', async () => {
  const { repository } = await fromCfsctl({ image: 'ours' });
  await cfstore.tag(repository, 'old', 'x');
  writeFileSync(join(repository.path, 'cfstore/version'), '2\n');
  expect(() => openRepository(repository.path)).toThrow(/format version 2. Use a newer cfstore/);
});

test('a repository in format 1 opens whole', async () => {
  const folder = scratch();
  run('tar', '-xzf', `${ROOT}testdata/repository-v1.tar.gz`, '-C', folder);
  const [repository, name, [v1, v2]] = [
    openRepository(join(folder, 'repository')),
    `fixture:${SIGNED_REF}`,
    SIGNED_VERSIONS,
  ];

  expect(await fsck(repository)).toMatchObject({ commits: 4, problems: [] });
  expect((await cfstore.listRefs(repository)).map((ref) => ref.name)).toEqual(['demo', name]);
  expect((await getImage(repository, SIGNED_REF)).digest).toBe(v2.store);
  expect(await cfstore.showCommit(repository, name)).toMatchObject({
    origin: { remote: 'fixture' },
    signers: [{ engine: 'gpg' }, { engine: 'ed25519' }],
  });
  expect((await cfstore.history(repository, 'demo')).entries.map(({ state }) => state)).toEqual([
    'rolled-back',
    'current',
  ]);
  expect(await cfstore.cacheStats(repository)).toMatchObject({ damage: null, commits: { indexed: 4, pending: 0 } });

  // The stored remote still trusts its keys, and knows what to pull, at a new address.
  const conf = join(repository.path, 'cfstore/remotes/fixture.conf');
  writeFileSync(conf, readFileSync(conf, 'utf8').replace(/^url=.*/m, `url=${join(unpackSigned(), 'repo')}`));
  rmSync(objectFile(repository, readCommitStream(repository, v2.commit).objectRefs.toString('hex', 0, 32)));
  expect((await pull(repository, 'fixture')).targets).toMatchObject([
    { ref: name, changed: false, signers: { length: 2 } },
  ]);
  expect((await gc(repository)).removedCommits.length).toBe(1);
  await cfstore.rollback(repository, name);
  expect((await getImage(repository, name)).digest).toBe(v1.store);
  expect((await fsck(repository)).problems).toEqual([]);
});
