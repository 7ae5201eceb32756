/* Ends workers in the middle of one native job, and prints what is then left of a file in the process. */
import { once } from 'node:events';
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

const [dist, name, file, rounds] = isMainThread ? process.argv.slice(2) : workerData;
const started = () => parentPort.postMessage(null);

const jobs = {
  async mapping() {
    const { MappedFile } = await import(`${dist}/native/mapping.js`);
    const fd = openSync(file);
    for (let count = 0; ; count++) {
      new MappedFile(fd, file).close();
      if (count === 10) started();
      // A closed mapping keeps its addresses until the event loop has had a turn.
      if (count % 1000 === 999) await new Promise(setImmediate);
    }
  },

  /** `file` is an image. */
  async mount() {
    const { createComposefsMount } = await import(`${dist}/mount/kernel.js`);
    const request = { imageFd: openSync(file), objects: dist, source: 'composefs', flags: [] };
    closeSync(createComposefsMount(request).fd);
    createComposefsMount(request);
    // A warning is printed a turn later.
    setImmediate(started);
    setInterval(() => {}, 2 ** 30);
  },

  /** Every byte has many matches that are too short, so each of these would take minutes. */
  async bspatch() {
    const { makeBspatch } = await import(`${dist}/native/differ.js`);
    const old = Buffer.alloc(12_000, '\x01'.padEnd(12, '\0'));
    for (let count = 0; count < 4; count++) makeBspatch(old, Buffer.alloc(2 ** 30));
    started();
  },

  /** `file` is 100 bytes, packed with xz. The decoder waits for one before it that never finishes. */
  async held() {
    const { xzDecode } = await import(`${dist}/native/compression.js`);
    const job = { inputFd: openSync(file), offset: 0, output: Buffer.alloc(100), size: 100, memoryLimit: 2 ** 27 };
    xzDecode({ ...job, headStart: { bytes: 0, until: new Promise(() => {}) }, signal: new AbortController().signal });
    started();
  },
};

function targetOf(fd) {
  try {
    return readlinkSync(`/proc/self/fd/${fd}`);
  } catch {
    return '';
  }
}

if (isMainThread) {
  // A detached mount shows as the root directory.
  const descriptors = () => readdirSync('/proc/self/fd').filter((fd) => [file, '/'].includes(targetOf(fd))).length;
  for (let round = 0; round < Number(rounds); round++) {
    const worker = new Worker(new URL(import.meta.url), { workerData: process.argv.slice(2) });
    await once(worker, 'message');
    await worker.terminate();
  }
  const mappings = readFileSync('/proc/self/maps', 'utf8').split(file).length - 1;
  console.log(JSON.stringify({ descriptors: descriptors(), mappings }));
} else {
  await jobs[name]();
}
