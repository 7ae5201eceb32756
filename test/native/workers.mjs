/* Starts workers that run the library, and ends each at a seeded moment. Prints how many ended early, and how many did not. */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

const [library, source, folder, seed, count] = isMainThread ? process.argv.slice(2) : workerData.args;
const cfstore = await import(library);

/** Between them these run every kind of native task. */
async function job(name, onStep) {
  const { repository } = await cfstore.initRepository(`${folder}/${name}`, { verity: 'off' });
  const steps = [
    () => cfstore.pull(repository, source, ['os'], { verify: false, requireDeltas: true }),
    () => cfstore.pull(repository, source, ['next'], { verify: false, deltas: false }),
    () => cfstore.generateDelta(repository, { from: 'os', to: 'next' }),
    () => cfstore.fsck(repository),
    () => cfstore.untag(repository, 'next').then(() => cfstore.gc(repository)),
  ];
  for (const [index, step] of steps.entries()) {
    onStep(index);
    await step();
  }
}

if (isMainThread) {
  const roll = (name, bound) => createHash('sha256').update(`${seed} ${name}`).digest().readUInt32LE() % bound;
  const outcomes = { ended: 0, finished: 0 };
  const lane = async (first) => {
    for (let index = first; index < Number(count); index += 3) {
      const worker = new Worker(new URL(import.meta.url), { workerData: { args: process.argv.slice(2), name: index } });
      // The sixth step never comes.
      worker.on(
        'message',
        (step) =>
          step === index % 6 && setTimeout(roll(index, 1 << (2 + roll(-index, 7)))).then(() => worker.terminate()),
      );
      outcomes[(await once(worker, 'exit'))[0] === 0 ? 'finished' : 'ended']++;
      // Its locks went with it, and what it left is sound.
      const repository = cfstore.openRepository(`${folder}/${index}`);
      await cfstore.gc(repository, { lockTimeout: 0 });
      const { problems } = await cfstore.fsck(repository);
      if (problems.length > 0) throw new Error(JSON.stringify(problems));
    }
  };
  await Promise.all([job('main', () => {}), lane(0), lane(1), lane(2)]);
  console.log(JSON.stringify(outcomes));
} else {
  await job(workerData.name, (step) => parentPort.postMessage(step));
}
