/* `commit` of a tarball of the corpus's os/base, against `ostree commit --tree=tar=`. */
import { type Bench, type Figure, figure } from './figures.js';
import { execute, measure, median, type Usage } from './measure.js';
import { CFSTORE } from './tools.js';

export async function tarball({ corpus, ostree, runs, newPath }: Bench): Promise<Figure[]> {
  const plain = newPath();
  await execute([ostree, `--repo=${corpus}`, 'export', `--output=${plain}`, 'os/base']);
  await execute(['zstd', '--quiet', plain]);
  await execute(['gzip', '--keep', plain]);

  const figures: Figure[] = [];
  for (const [name, path] of Object.entries({ plain, zstd: `${plain}.zst`, gzip: `${plain}.gz` })) {
    const [ours, theirs]: [Usage[], Usage[]] = [[], []];
    for (let run = 0; run < runs; run++) {
      const [store, peer] = [newPath(), newPath()];
      await execute([...CFSTORE, '--repo', store, 'init']);
      await execute([ostree, `--repo=${peer}`, 'init', '--mode=bare']);
      ours.push(await measure([...CFSTORE, '--repo', store, 'commit', path, '--ref=os']));
      // In another locale, ostree refuses names that are not ASCII.
      theirs.push(
        await measure(['env', 'LC_ALL=C.UTF-8', ostree, `--repo=${peer}`, 'commit', '-b', 'os', `--tree=tar=${path}`]),
      );
    }
    const seconds = (usages: Usage[]): number => median(usages.map((usage) => usage.seconds));
    figures.push(
      figure(`${name}: time`, seconds(ours), ' s'),
      figure(`${name}: against libostree's`, seconds(ours) / seconds(theirs), '×', 1),
      figure(`${name}: peak memory`, Math.max(...ours.map((usage) => usage.peakMiB)), ' MiB', 200),
    );
  }
  return figures;
}
