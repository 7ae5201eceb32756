/* An on-demand mount of a sealed repository, under readers, outages, kills and gc. On a kernel that is too old, just the mount. */
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { addRemote, fsck, gc, initRepository, mount, status } from '../../../dist/index.js';
import { verityDigest } from '../../../dist/native/hashing.js';
import { failureOf, measureObjects, newDirectory } from './common.mjs';

const [served, tree, key, seed] = process.argv.slice(2);
let [isDown, dropped] = [false, 0];
// The readers take the pool's threads, so the server uses none.
const server = createServer((request, response) => {
  if (isDown && ++dropped) return request.socket.destroy();
  try {
    response.end(readFileSync(served + request.url));
  } catch {
    response.writeHead(404).end();
  }
});
await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));

const { repository } = await initRepository(`${newDirectory()}/repo`, { verity: 'require' });
await addRemote(repository, 'origin', `http://127.0.0.1:${server.address().port}`, { ed25519Key: [key] });
const [target, warnings] = [newDirectory(), []];
const onEvent = ({ type, message }) => type === 'warning' && warnings.push(message);
const mountIt = (options) => mount(repository, 'origin:os', target, { onDemand: true, onEvent, ...options });
const until = async (condition) => {
  while (!(await condition())) await setTimeout(100);
};
const isServing = async () => (await status(repository)).onDemand[0]?.serving;

async function exercise() {
  const { verity } = await mountIt({ background: false, fetchTimeout: 2 });
  isDown = true;
  const timedOut = await failureOf(() => readFile(`${target}/f/0`));
  isDown = false;

  // Right reads, wrong reads, failed opens, "no such file", and the order to stop.
  const counts = new Int32Array(new SharedArrayBuffer(20));
  const reader = `const { readFileSync, readdirSync } = require('fs'), { counts, target, tree, first } = require('worker_threads').workerData;
    const names = readdirSync(tree + '/f').filter((name) => name !== '0' && name !== '1');
    for (let state = first; Atomics.wait(counts, 4, 0, 100) === 'timed-out'; ) {
      state = (state * 48271) % 2147483647;
      const path = '/f/' + names[state % names.length];
      try { Atomics.add(counts, readFileSync(target + path).equals(readFileSync(tree + path)) ? 0 : 1, 1); }
      catch ({ code }) { Atomics.add(counts, code === 'ENOENT' ? 3 : 2, 1); }
    }`;
  for (let index = 1; index <= 4; index++)
    new Worker(reader, {
      eval: true,
      execArgv: [],
      workerData: { counts, target, tree, first: 7919 * index + Number(seed) },
    });
  const someReads = (goal = counts[0] + 10) => until(() => counts[0] >= goal);
  await someReads();
  [isDown, dropped] = [true, 0];
  await until(() => dropped >= 4);
  await gc(repository, { keep: 0, stagingHours: 0 });
  isDown = false;
  await someReads();
  const failed = counts[2];
  const ours = readdirSync('/proc').filter((pid) => /^\d+$/.test(pid) && commandOf(pid).endsWith(`${target}\0`));
  for (const pid of ours) process.kill(Number(pid), 'SIGKILL');
  await until(async () => counts[2] > failed && !(await isServing()));
  await mountIt();
  await someReads();
  Atomics.store(counts, 4, 1);
  await until(async () => (await status(repository)).refs.length === 1);
  const [measured, { problems }] = [measureObjects(repository), await fsck(repository)];

  const digest = verityDigest(readFileSync(`${tree}/f/1`), 'sha256');
  const object = `${repository.path}/objects/${digest.slice(0, 2)}/${digest.slice(2)}`;
  rmSync(object);
  writeFileSync(object, Buffer.alloc(3001));
  execFileSync('fsverity', ['enable', object]);
  const changed = await failureOf(() => readFile(`${target}/f/1`));
  return { verity, timedOut, right: counts[0], wrong: counts[1], absent: counts[3], measured, problems, changed };
}

function commandOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
  } catch {
    return '';
  }
}

const isOld = readFileSync('/proc/sys/kernel/osrelease', 'utf8').startsWith('6.1.');
const report = isOld
  ? { mounted: await mountIt({ requireVerity: false }), size: readFileSync(`${target}/f/1`).length }
  : await exercise();
console.log(JSON.stringify({ ...report, warnings }));
process.exit(0);
