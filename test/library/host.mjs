/* A program that uses the library well and badly, and then has nothing more to do. It writes its findings to a file. */
import { writeFileSync } from 'node:fs';
import * as cfstore from 'cfstore';

const [url, stalledUrl, work] = process.argv.slice(2);
const listeners = () => process.eventNames().map((name) => `${String(name)} ${process.listenerCount(name)}`);
const before = listeners();
const codeOf = (promise) =>
  promise.then(
    () => 'succeeded',
    (error) => error.code ?? error.message,
  );

const { repository } = await cfstore.initRepository(`${work}/repo`);
const controller = new AbortController();
const outcomes = [
  await codeOf(
    cfstore.pull(repository, stalledUrl, ['demo/base'], {
      verify: false,
      signal: controller.signal,
      onEvent: ({ unit }) => unit === 'files' && controller.abort(new Error('aborted')),
    }),
  ),
];
await cfstore.addRemote(repository, 'demo', url, { verify: false });
await cfstore.listRemoteRefs(repository, 'demo');
await cfstore.planPull(repository, 'demo', ['demo/base']);
await cfstore.pull(repository, 'demo', ['demo/base', 'demo/devel']);
outcomes.push(
  await codeOf(cfstore.pull(repository, 'demo', ['absent'])),
  await codeOf(cfstore.pull(repository, url, ['demo/base'])),
  await codeOf(cfstore.checkout(repository, 'demo/base', `${work}/out`)),
);
for (const operation of [cfstore.log, cfstore.listFiles, cfstore.showCommit, cfstore.getImage, cfstore.history])
  await operation(repository, 'demo/base');
await cfstore.diff(repository, 'demo/base', 'demo/devel');
for await (const _ of cfstore.readFile(repository, 'demo/base', '/bin/sh')) break;
await cfstore.untag(repository, 'demo/devel');
for (const operation of [cfstore.diskUsage, cfstore.cacheStats, cfstore.gc, cfstore.fsck, cfstore.repair])
  await operation(repository);

// Only what keeps the event loop alive is listed. Closing a socket takes a turn or two.
for (let turn = 0; turn < 10; turn++) await new Promise((resolve) => setImmediate(resolve));
const alive = process.getActiveResourcesInfo();
const added = listeners().filter((listener) => !before.includes(listener));
writeFileSync(`${work}/findings`, JSON.stringify({ outcomes, alive, added, exitCode: process.exitCode ?? null }));
