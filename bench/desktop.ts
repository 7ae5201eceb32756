/* A system of 154,000 files: its cold pull, its daily update, and what else grows with its size. */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Comparison, compare } from './compare.js';
import { firstPull, laterPull, sizeOfFiles } from './corpus.js';
import { type Bench, type Figure, figure, judge } from './figures.js';
import { type Command, execute, measure, median, medianSeconds } from './measure.js';
import { CFSTORE, cfstore } from './tools.js';

const REF = 'os/desktop';
const UPDATES = 30;
/** How often the first and the last of them are timed. */
const REPEATS = 5;

export async function desktop(bench: Bench): Promise<{ comparisons: Comparison[]; figures: Figure[] }> {
  const url = `${bench.url}/desktop`;
  const { v1, v2 } = bench.desktop;
  const { comparisons, repository } = await compare(bench, {
    jobs: [
      {
        name: 'desktop, cold pull',
        ...firstPull({ url, target: `${REF}@${v1}` }),
        imageOf: REF,
        maxRatio: 0.4,
        maxMiB: 250,
      },
      {
        name: 'desktop, update',
        ...laterPull({ url, target: REF, route: 'delta', base: REF }),
        imageOf: REF,
        againstImage: true,
        maxRatio: 0.075,
        maxMiB: 180,
      },
    ],
    runs: Math.ceil(bench.runs / 2),
    warm: () => bench.warm('desktop'),
  });
  const command = (...args: string[]): Command => [...CFSTORE, '--repo', repository, ...args];

  const unit = (comparisons.at(-1) as Comparison).unit.seconds;
  const share = (name: string, seconds: number, limit?: number): Figure => [
    `${name}, as a share of libostree's update with its image`,
    `${seconds.toFixed(2)} s: ${(seconds / unit).toPrecision(2)}`,
    judge(seconds / unit, limit),
  ];
  const [cat = 0, ls = 0, diff = 0, nothingNew = 0] = await medianSeconds(bench.runs, [
    command('cat', REF, '/usr/lib/os-release'),
    command('ls', REF, '/usr/share/doc/tmux'),
    command('diff', v1, v2),
    cfstore().pull(repository, { url, target: REF, route: 'delta' }),
  ]);

  const dump = bench.newPath();
  await execute(['sh', '-c', '"$@" >"$0"', dump, ...command('dump', REF)]);
  const fsck = await measure(command('fsck'));
  const mkimage = await measure([...CFSTORE, 'mkimage', '--from-dump', dump, '-o', bench.newPath()]);
  const peer = await measure([bench.mkcomposefs, '--from-file', dump, bench.newPath()]);
  const usage = (name: string, { seconds, peakMiB }: typeof fsck, limit?: number): Figure => [
    name,
    `${seconds.toFixed(2)} s, ${peakMiB.toFixed(0)} MiB`,
    judge(peakMiB, limit, ' MiB'),
  ];

  for (const step of [command('rollback', REF), command('gc')]) await execute(step);
  const before = sizeOfFiles(join(repository, 'objects'));
  await execute(cfstore().pull(repository, { url, target: `${REF}@${v2}`, route: 'delta' }));
  const added = sizeOfFiles(join(repository, 'objects')) - before;

  const figures: Figure[] = [
    share('cat', cat, 0.019),
    share('ls', ls, 0.019),
    share('diff', diff, 0.026),
    share('a pull with nothing new', nothingNew),
    usage('fsck', fsck, 200),
    usage('mkimage of its dump', mkimage, 200),
    usage('mkcomposefs of the same', peer),
    figure('disk added by the update', added / 1e6, ' MB', 77),
    ...(await updatesInARow(bench, repository)),
  ];
  return { comparisons, figures };
}

/**
 * Each adds a file and edits another. There is no gc in between. A machine's speed drifts over the minutes that they
 * take, so the first and the last are then done again in turn, on copies of the repository as each found it.
 */
async function updatesInARow({ ostree, served, url, newPath }: Bench, repository: string): Promise<Figure[]> {
  const update = async (path: string, commit: string): Promise<number> =>
    (await measure(cfstore().pull(path, { url: `${url}/desktop`, target: `${REF}@${commit}`, route: 'delta' })))
      .seconds;
  const seconds: number[] = [];
  const ends: { commit: string; copies: string[]; seconds: number[] }[] = [];
  for (let day = 1; day <= UPDATES; day++) {
    const changes = newPath();
    mkdirSync(join(changes, 'usr/lib'), { recursive: true });
    writeFileSync(join(changes, 'usr/lib/build-id'), `${day}\n`);
    writeFileSync(join(changes, `usr/lib/day-${day}`), `${day}\n`.repeat(100_000));
    const peer: Command = [ostree, `--repo=${join(served, 'desktop')}`];
    await execute([...peer, 'commit', '--fsync=no', `--branch=${REF}`, `--tree=ref=${REF}`, `--tree=dir=${changes}`]);
    await execute([...peer, 'summary', '--update']);
    const commit = readFileSync(join(served, 'desktop/refs/heads', REF), 'latin1').trim();
    if (day === 1 || day === UPDATES) {
      const copies = Array.from({ length: REPEATS }, newPath);
      for (const copy of copies) await execute(['cp', '-al', repository, copy]);
      ends.push({ commit, copies, seconds: [] });
    }
    seconds.push(await update(repository, commit));
  }
  for (let repeat = 0; repeat < REPEATS; repeat++) {
    for (const end of ends) end.seconds.push(await update(end.copies[repeat] as string, end.commit));
  }
  const [first = 0, last = 0] = ends.map((end) => median(end.seconds));
  return [
    figure(`${UPDATES} small updates in a row: the first`, first, ' s'),
    figure('the slowest', Math.max(...seconds), ' s'),
    figure('the last, against the first', last / first, '×', 1.2),
  ];
}
