/* The jobs on the corpus, and their targets. */
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { sum } from '../src/text.js';
import type { Job, Scenario } from './compare.js';
import type { Bench } from './figures.js';
import { ROUND_TRIP } from './servers.js';
import { cfstore, NPM_FORM, type PullStep } from './tools.js';

export function firstPull(step: PullStep): Pick<Job, 'prepare' | 'command'> {
  return { prepare: (tool, repository) => tool.create(repository, step), ...laterPull(step) };
}

export function laterPull(step: PullStep): Pick<Job, 'command'> {
  return { command: (tool, repository) => tool.pull(repository, step) };
}

export function sizeOfFiles(directory: string): number {
  const paths = readdirSync(directory, { recursive: true, encoding: 'utf8' });
  return sum(
    paths.map((path) => statSync(join(directory, path))),
    (entry) => (entry.isFile() ? entry.size : 0),
  );
}

export function corpusScenarios(bench: Bench): Scenario[] {
  const { distantUrl, secure, corpus, commits } = bench;
  const url = `${bench.url}/plain`;
  const target = 'os/base';
  const away = `${ROUND_TRIP} ms away`;
  const overHttp2 = (folder: string): ReturnType<typeof firstPull> =>
    firstPull({ url: `${secure.url}/${folder}`, caFile: secure.caFile, target });
  const v1: PullStep = { url, target: `${target}@${commits.v1}`, route: 'delta' };
  const update = laterPull({ url, target, route: 'delta', base: target });
  const scenarios: Omit<Scenario, 'warm'>[] = [
    {
      jobs: [
        {
          name: 'cold pull, objects',
          ...firstPull({ url, target }),
          maxRatio: 0.4,
          maxMiB: 160,
          variants: [
            { name: 'cold pull, bags', ...firstPull({ url: `${bench.url}/bags`, target }), maxRatio: 0.4, maxMiB: 200 },
          ],
        },
        {
          name: 'os/devel after os/base',
          ...laterPull({ url, target: 'os/devel', base: target }),
          maxRatio: 0.55,
          maxMiB: 160,
        },
        { name: 'fsck of both images', command: (tool, repository) => tool.fsck(repository), maxRatio: 0.5 },
        {
          name: 'fsck --quick of both',
          command: (tool, repository) => tool.quickFsck(repository),
          maxRatio: 0.22,
          maxMiB: 120,
        },
        {
          name: 'gc after dropping os/devel',
          prepare: (tool, repository) => [tool.untag(repository, 'os/devel')],
          command: (tool, repository) => tool.gc(repository),
          maxRatio: 0.7,
        },
      ],
    },
    {
      jobs: [
        { name: 'cold pull, from-scratch delta', ...firstPull(v1), maxRatio: 0.65, maxMiB: 200 },
        {
          name: 'v1 to v2, delta',
          ...update,
          maxRatio: 0.8,
          maxMiB: 200,
          variants: [
            {
              name: 'v1 to v2, delta, the npm form',
              tool: cfstore(NPM_FORM),
              prepare: (tool, repository) => [tool.pull(repository, v1)],
              ...update,
            },
          ],
        },
      ],
    },
    {
      jobs: [
        {
          name: `cold pull, objects, ${away}`,
          ...firstPull({ url: `${distantUrl}/plain`, target }),
          maxRatio: 0.09,
          maxMiB: 160,
          variants: [
            {
              name: `cold pull, bags, ${away}`,
              ...firstPull({ url: `${distantUrl}/bags`, target }),
              maxRatio: 0.07,
              maxMiB: 200,
            },
          ],
        },
      ],
      runs: 1,
    },
    {
      jobs: [
        {
          name: `cold pull, objects, HTTP/2, ${away}`,
          ...overHttp2('plain'),
          maxRatio: 0.09,
          maxMiB: 180,
          maxConnections: 8,
          variants: [{ name: `cold pull, bags, HTTP/2, ${away}`, ...overHttp2('bags') }],
        },
      ],
      runs: 1,
      withoutCfsctl: true,
    },
    {
      jobs: [
        {
          name: 'compile the v1 to v2 delta',
          prepare: (_, archive) => [
            ['cp', '-al', corpus, archive],
            ['rm', '-rf', join(archive, 'deltas'), join(archive, 'delta-indexes')],
          ],
          command: (tool, archive) => tool.compile(archive, commits.v1, commits.v2),
          output: (archive) => sizeOfFiles(join(archive, 'deltas')),
          maxRatio: 1,
          maxBytesRatio: 0.9,
        },
      ],
      runs: 1,
      withoutCfsctl: true,
    },
  ];
  return scenarios.map((scenario) => ({ ...scenario, warm: () => bench.warm('bags') }));
}
