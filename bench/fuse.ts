/* A walk and a full read of the corpus through a new FUSE mount, beside cfsctl's and the kernel's. */
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { ifPresent } from '../src/errors.js';
import { type Bench, type Figure, figure } from './figures.js';
import { type Command, execute, measure, median } from './measure.js';
import { CFSTORE } from './tools.js';

const JOBS: Record<string, string> = {
  walk: `find "$0" -printf '%s %m %l\\n' >/dev/null`,
  // cfsctl's mount cannot open an empty file.
  'full read': 'find "$0" -type f ! -empty -exec cat {} + >/dev/null',
};

/** The most memory that the server of the mount at `target` has had. */
function serverPeakMiB(target: string): number {
  const read = (pid: string, name: string): string => readFileSync(`/proc/${pid}/${name}`, 'utf8');
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  const server = pids.find((pid) => ifPresent(() => read(pid, 'cmdline'))?.includes(`"target":"${target}"`));
  return Number(/VmHWM:\s*(\d+)/.exec(read(server ?? 'none', 'status'))?.[1]) / 1024;
}

export async function fuse({ runs, newPath, corpus, cfsctl }: Bench): Promise<Figure[]> {
  const repository = ['--repo', newPath()];
  await execute([...CFSTORE, ...repository, 'pull', corpus, 'os/base']);
  const mounts: Record<string, Command> = {
    cfstore: [...CFSTORE, ...repository, 'mount', '--fuse', 'os/base'],
    // Its server would keep our pipes open.
    cfsctl: [
      'sh',
      '-c',
      '"$@" >/dev/null 2>&1',
      'sh',
      cfsctl,
      ...repository,
      'ostree',
      'mount',
      '--fuse',
      'yes',
      'os/base',
    ],
    kernel: [...CFSTORE, ...repository, 'mount', 'os/base'],
  };
  const figures: Figure[] = [];
  let peak = 0;
  for (const [job, script] of Object.entries(JOBS)) {
    const times: number[][] = Object.keys(mounts).map(() => []);
    for (let run = 0; run < runs; run++) {
      for (const [index, [tool, mount]] of Object.entries(mounts).entries()) {
        const target = newPath();
        mkdirSync(target);
        await execute([...mount, target]);
        try {
          times[index]?.push((await measure(['sh', '-c', script, target])).seconds);
          if (tool === 'cfstore') peak = Math.max(peak, serverPeakMiB(target));
        } finally {
          await execute(['umount', '--lazy', target]);
        }
      }
    }
    const [ours = 0, theirs = 0, kernel = 0] = times.map(median);
    figures.push(
      figure(job, ours, ' s'),
      figure(`${job}, by cfsctl`, theirs, ' s'),
      figure(`${job}, by the kernel`, kernel, ' s'),
      figure(`${job}, against cfsctl`, ours / theirs, '×', 1),
    );
  }
  return [...figures, figure("the server's peak memory", peak, ' MiB', 100)];
}
