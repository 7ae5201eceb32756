/* From an empty repository to the end of a program, on a slow link: mounted on demand, against a pull and a mount. */
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { ifPossible } from '../src/errors.js';
import { type Bench, type Figure, figure } from './figures.js';
import { type Command, execute, measure, median, medianSeconds } from './measure.js';
import { startRelay } from './relay.js';
import { ROUND_TRIP } from './servers.js';
import { CFSTORE } from './tools.js';

const BYTES_PER_SECOND = 100e6 / 8;
const PYTHON: Command = ['python3', '-c', 'import json, ssl, argparse'];
const READ_ALL = 'find "$0" -type f -exec cat {} + >/dev/null';
/** Milliseconds for a server to finish its last batch. */
const SETTLING_TIME = 4000;

type Needs = Pick<Bench, 'runs' | 'newPath' | 'served' | 'url' | 'warm'>;

interface Workload {
  /** A folder under `served`. */
  folder: string;
  ref: string;
  program: Command;
}

interface Run {
  seconds: number;
  target: string;
}

function serverOf(target: string): string | undefined {
  const read = (pid: string): string | undefined => ifPossible(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8'));
  return readdirSync('/proc').find((pid) => /^\d+$/.test(pid) && read(pid)?.endsWith(`serve-on-demand\0${target}\0`));
}

async function serverEnded(target: string): Promise<void> {
  while (serverOf(target)) await setTimeout(100);
}

async function waitingMiB(target: string): Promise<number> {
  await setTimeout(SETTLING_TIME);
  return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${serverOf(target)}/status`, 'utf8'))?.[1]) / 1024;
}

export async function onDemand({ runs, newPath, served, url, warm }: Needs): Promise<Figure[]> {
  const relay = await startRelay(url, ROUND_TRIP, BYTES_PER_SECOND);
  const mounted = new Set<string>();
  const unmount = async (target: string): Promise<void> => {
    mounted.delete(target);
    await execute(['umount', '--lazy', target]);
    await serverEnded(target);
  };
  /** With no flags, it pulls first. */
  const start = async ({ folder, ref, program }: Workload, ...flags: string[]): Promise<Run> => {
    const [cfstore, target] = [[...CFSTORE, '--repo', newPath()] as Command, newPath()];
    mkdirSync(target);
    await execute([...cfstore, 'init']);
    await execute([...cfstore, 'remote', 'add', 'origin', `${relay.url}/${folder}`, '--no-verify']);
    await execute(['sync']);
    const started = performance.now();
    if (flags.length === 0) await execute([...cfstore, 'pull', 'origin', ref]);
    await execute([...cfstore, 'mount', ...flags, `origin:${ref}`, target]);
    mounted.add(target);
    await execute(['chroot', target, ...program]);
    return { seconds: (performance.now() - started) / 1000, target };
  };
  const time = async (count: number, workload: Workload, ...flags: string[]): Promise<number> => {
    const times: number[] = [];
    while (times.length < count) {
      const { seconds, target } = await start(workload, ...flags);
      times.push(seconds);
      await unmount(target);
    }
    return median(times);
  };
  const waiting = async (workload: Workload): Promise<number> =>
    waitingMiB((await start(workload, '--on-demand', '--no-background')).target);
  const base: Workload = { folder: 'bags', ref: 'os/base', program: PYTHON };

  const corpus = async (): Promise<Figure[]> => {
    const list = newPath();
    await warm(base.folder);
    await time(1, base, '--on-demand', '--record', list);
    await execute(['cp', '-al', join(served, base.folder), join(served, 'recorded')]);
    await execute([...CFSTORE, 'publish', join(served, 'recorded'), '--deltas=none', '--prefetch', list]);
    const pulled = await time(runs, base);
    const lazy = await time(runs, base, '--on-demand');
    const ahead = await time(runs, { ...base, folder: 'recorded' }, '--on-demand');

    const [plain, lazyRun] = [await start(base), await start(base, '--on-demand')];
    const began = performance.now();
    await serverEnded(lazyRun.target);
    const whole = lazyRun.seconds + (performance.now() - began) / 1000;
    const reads = [plain, lazyRun].map(({ target }): Command => ['sh', '-c', READ_ALL, target]);
    for (const read of reads) await measure(read);
    const [plainRead = 0, lazyRead = 0] = await medianSeconds(2 * runs + 1, reads);
    return [
      figure('Python, by a pull and a mount', pulled, ' s'),
      figure('Python, on demand', lazy, ' s'),
      figure('Python, on demand, against the pull', lazy / pulled, '×', 0.3),
      figure('Python, with a recorded list', ahead, ' s'),
      figure('Python, with a recorded list, against the pull', ahead / pulled, '×', 0.15),
      figure('until all has arrived, against the pull', whole / pulled, '×'),
      // The tenth is for noise.
      figure('a second read of every file, against a plain mount', lazyRead / plainRead, '×', 1.1),
      figure('the server while it waits', await waiting(base), ' MiB', 100),
    ];
  };
  const desktop = async (): Promise<Figure[]> => {
    const shell: Workload = { folder: 'indexed', ref: 'os/desktop', program: ['/bin/bash', '-c', 'true'] };
    // The desktop has no shell, so it gets that of the corpus.
    const [extra, repository] = [newPath(), join(served, shell.folder)];
    await execute([
      'install',
      '-D',
      join((await start(base, '--on-demand', '--no-background')).target, 'usr/bin/bash'),
      join(extra, 'bin/bash'),
    ]);
    await execute(['cp', '-al', join(served, 'desktop'), repository]);
    await execute([
      'ostree',
      `--repo=${repository}`,
      'commit',
      '-b',
      shell.ref,
      `--tree=ref=${shell.ref}`,
      `--tree=dir=${extra}`,
    ]);
    await execute([...CFSTORE, 'publish', repository, '--deltas=none', '--no-bags']);
    await warm(shell.folder);
    const lazy = await time(runs, shell, '--on-demand');
    // It takes minutes, nearly all of them the link's.
    const pulled = await time(1, shell);
    return [
      figure('the desktop, by a pull and a mount', pulled, ' s'),
      figure('the desktop, on demand', lazy, ' s'),
      figure('the desktop, on demand, against the pull', lazy / pulled, '×', 0.06),
      figure("the desktop's server while it waits", await waiting(shell), ' MiB', 100),
    ];
  };
  try {
    return [...(await corpus()), ...(await desktop())];
  } finally {
    for (const target of [...mounted]) await unmount(target);
    relay.close();
  }
}
