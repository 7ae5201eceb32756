/* Pulls in a cgroup of the least memory that each asks for, which is what docs/limits.md promises. */
import { within } from '../test/support/cgroup.js';
import type { Bench, Figure } from './figures.js';
import { type Command, execute, measure } from './measure.js';
import { cfstore, type PullStep } from './tools.js';

/** Enough for a pull to start, and so to learn its size. */
const FIRST_TRY = 56;

/** Each refusal names a figure, and may come before all is known. One MiB more is for the rounding. */
async function inLeastMemory(name: string, command: Command): Promise<Figure> {
  for (let mebibytes = FIRST_TRY + 1; ; ) {
    try {
      const { seconds, processorSeconds } = await within(mebibytes, command, measure);
      return [name, `${mebibytes} MiB: ${seconds.toFixed(1)} s, ${processorSeconds.toFixed(1)} s of processor`, ''];
    } catch (error) {
      const needed = Number(/needs at least (\d+) MiB/.exec(String(error))?.[1]);
      if (!(needed >= mebibytes)) throw error;
      mebibytes = needed + 1;
    }
  }
}

export async function smallMachine({ url, commits, desktop, newPath, warm }: Bench): Promise<Figure[]> {
  const systems = [
    { name: '16,000 files', folder: 'plain', ref: 'os/base', v1: commits.v1, v2: commits.v2 },
    { name: '154,000 files', folder: 'desktop', ref: 'os/desktop', v1: desktop.v1, v2: desktop.v2 },
  ];
  const figures: Figure[] = [];
  for (const { name, folder, ref, v1, v2 } of systems) {
    const repository = newPath();
    const pull = (commit: string): Command => {
      const step: PullStep = { url: `${url}/${folder}`, target: `${ref}@${commit}`, route: 'delta' };
      return cfstore().pull(repository, step);
    };
    await warm(folder);
    figures.push(await inLeastMemory(`${name}: the first pull`, pull(v1)));
    // Pages that are cached already count against whoever read them, so the update must read its own.
    const forget = 'sync; find "$0" -type f -size +1M -exec dd if={} iflag=nocache count=0 status=none \\;';
    await execute(['sh', '-c', forget, repository]);
    figures.push(await inLeastMemory(`${name}: the update`, pull(v2)));
  }
  return figures;
}
