/* The jobs that both tools do on the corpus, and their targets. */
import { mkdirSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { sum } from '../src/text.js';
import { startNginx } from '../test/support/nginx.js';
import type { Bench } from './figures.js';
import { type Command, execute } from './measure.js';
import { startRelay } from './relay.js';
import { CFSTORE, type Route, type Tool } from './tools.js';

const ROUND_TRIP = 30;

export interface Job {
  name: string;
  /** The last is timed. */
  steps(tool: Tool, repository: string): Command[];
  /** The bytes to compare, where they are not those that nginx sent. */
  output?(repository: string): number;
  /** For a job so long that its time hardly varies. */
  once?: boolean;
  maxRatio?: number;
  maxMiB?: number;
  maxBytesRatio?: number;
}

export interface Servers {
  /** What is served. `plain` is the corpus as libostree made it, and `bags` is a copy with bags. */
  served: string;
  url: string;
  distantUrl: string;
  /** Reads what is served, so that the server does not wait for the disk. */
  warm(): Promise<unknown>;
  takeLog(): { bytes: number }[];
  close(): Promise<void>;
}

export async function serveCorpus(corpus: string, work: string): Promise<Servers> {
  const served = join(work, 'served');
  mkdirSync(served);
  for (const name of ['plain', 'bags']) await execute(['cp', '-al', corpus, join(served, name)]);
  await execute([...CFSTORE, 'publish', join(served, 'bags'), '--deltas=none']);
  const nginx = await startNginx(served);
  const relay = await startRelay(nginx.url, ROUND_TRIP);
  const close = (): Promise<void> => {
    relay.close();
    return nginx.close();
  };
  const warm = (): Promise<unknown> =>
    execute(['sh', '-c', 'find "$0" -type f -exec cat {} + >/dev/null', join(served, 'bags')]);
  return { served, warm, url: nginx.url, distantUrl: relay.url, takeLog: nginx.takeLog, close };
}

function pulls(url: string, ...targets: [target: string, route?: Route][]): Job['steps'] {
  return (tool: Tool, repository: string): Command[] => [
    ...tool.create(repository, url),
    ...targets.map(([target, route]) => tool.pull(repository, url, target, route)),
  ];
}

function sizeOfFiles(directory: string): number {
  const paths = readdirSync(directory, { recursive: true, encoding: 'utf8' });
  return sum(
    paths.map((path) => statSync(join(directory, path))),
    (entry) => (entry.isFile() ? entry.size : 0),
  );
}

export function corpusJobs({ url, distantUrl, corpus, commits }: Bench): Job[] {
  const [plain, v1] = [`${url}/plain`, `os/base@${commits.v1}`];
  const both = pulls(plain, ['os/base'], ['os/devel']);
  return [
    { name: 'cold pull, objects', steps: pulls(plain, ['os/base']), maxRatio: 0.5, maxMiB: 250 },
    {
      name: `cold pull, objects, ${ROUND_TRIP} ms away`,
      steps: pulls(`${distantUrl}/plain`, ['os/base']),
      once: true,
      maxRatio: 0.25,
      maxMiB: 250,
    },
    { name: 'cold pull, bags', steps: pulls(`${url}/bags`, ['os/base']), maxRatio: 0.4, maxMiB: 250 },
    {
      name: `cold pull, bags, ${ROUND_TRIP} ms away`,
      steps: pulls(`${distantUrl}/bags`, ['os/base']),
      once: true,
      maxRatio: 0.07,
      maxMiB: 250,
    },
    { name: 'cold pull, from-scratch delta', steps: pulls(plain, [v1, 'delta']), maxRatio: 0.85, maxMiB: 400 },
    { name: 'v1 to v2, delta', steps: pulls(plain, [v1], ['os/base', 'delta']), maxRatio: 1, maxMiB: 400 },
    { name: 'os/devel after os/base', steps: both, maxRatio: 0.7, maxMiB: 250 },
    { name: 'os/devel with nothing cached', steps: pulls(plain, ['os/devel']), once: true },
    {
      name: 'fsck of both images',
      steps: (tool: Tool, repository: string): Command[] => [...both(tool, repository), tool.fsck(repository)],
      maxRatio: 0.6,
    },
    {
      name: 'gc after dropping os/devel',
      steps: (tool: Tool, repository: string): Command[] => [
        ...both(tool, repository),
        tool.untag(repository, 'os/devel'),
        tool.gc(repository),
      ],
      maxRatio: 0.7,
    },
    {
      name: 'compile the v1 to v2 delta',
      steps: (tool: Tool, archive: string): Command[] => [
        ['cp', '-al', corpus, archive],
        ['rm', '-rf', join(archive, 'deltas'), join(archive, 'delta-indexes')],
        tool.compile(archive, commits.v1, commits.v2),
      ],
      output: (archive: string): number => sizeOfFiles(join(archive, 'deltas')),
      once: true,
      maxRatio: 1,
      maxBytesRatio: 0.9,
    },
  ];
}
