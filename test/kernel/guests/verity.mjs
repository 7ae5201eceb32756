import { execFileSync, spawn } from 'node:child_process';
import { copyFileSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dumpImage, fsck, getImage, initRepository, mount, pull, unmount } from '../../../dist/index.js';
import { failureOf, measureObjects, newDirectory, REF } from './common.mjs';

const [source, manyFiles] = process.argv.slice(2);
const report = {};

for (const [algorithm, verity] of [
  ['sha256', 'auto'],
  ['sha512', 'require'],
]) {
  const { repository } = await initRepository(newDirectory(), { algorithm, verity });
  await pull(repository, source, [REF]);
  const measured = measureObjects(repository);

  // Another sealed file of the same size takes one object's place.
  const { digest: image, bytes } = await getImage(repository, REF);
  const payload = [...dumpImage(bytes)].find((line) => line.startsWith('/usr/bin/su ')).split(' ')[8];
  const impostor = `${newDirectory()}/impostor`;
  writeFileSync(impostor, Buffer.alloc(5000));
  execFileSync('fsverity', ['enable', `--hash-alg=${algorithm}`, impostor]);
  renameSync(impostor, `${repository.path}/objects/${payload}`);

  const { target, verity: enforced } = await mount(repository, REF, newDirectory());
  const swapped = await failureOf(() => readFileSync(`${target}/usr/bin/su`));
  const neighbour = readFileSync(`${target}/usr/bin/ping`).length;
  unmount(target);
  const damagedPaths = (await fsck(repository)).problems.flatMap(({ affected }) =>
    affected.flatMap(({ paths }) => paths),
  );

  // A copy has the right bytes and no seal.
  const refetched = [(await pull(repository, source, [REF])).targets[0].fetched.files];
  copyFileSync(`${repository.path}/objects/${payload}`, impostor);
  renameSync(impostor, `${repository.path}/objects/${payload}`);
  refetched.push((await pull(repository, source, [REF])).targets[0].fetched.files);
  const problemsAfter = (await fsck(repository)).problems;
  report[algorithm] = {
    sealed: repository.sealed,
    image,
    measured,
    enforced,
    swapped,
    neighbour,
    damagedPaths,
    refetched,
    problemsAfter,
  };
}

const { repository: unsealed } = await initRepository(newDirectory(), { verity: 'off' });
await pull(unsealed, source, [REF]);
report.off = { sealed: unsealed.sealed, measuring: await failureOf(() => measureObjects(unsealed)) };

// Between fork and exec, a child holds every descriptor that the ingest threads are writing through.
const { repository: busy } = await initRepository(newDirectory(), { verity: 'require' });
let children = 0;
const spawner = setInterval(() => spawn('true', { stdio: 'ignore' }) && children++, 1);
await pull(busy, manyFiles, ['many']);
clearInterval(spawner);
report.spawning = { children, measured: measureObjects(busy) };

console.log(JSON.stringify(report));
