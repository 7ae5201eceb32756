/* What commands with next to nothing to do cost, beyond Node's own start. */
import { type Bench, type Figure, figure } from './figures.js';
import { execute, idleNode, medianSeconds } from './measure.js';
import { CFSTORE, cfstore } from './tools.js';

export async function startUp({ url, runs, newPath }: Bench): Promise<Figure[]> {
  const repository = newPath();
  const pull = cfstore().pull(repository, { url: `${url}/bags`, target: 'os/base', route: 'delta' });
  await execute(pull);
  const [idle = 0, revParse = 0, nothingNew = 0] = await medianSeconds(4 * runs, [
    idleNode(),
    [...CFSTORE, '--repo', repository, 'rev-parse', 'os/base'],
    pull,
  ]);
  return [
    figure('node -e 0', 1000 * idle, ' ms'),
    figure('rev-parse, beyond that', 1000 * (revParse - idle), ' ms', 60),
    figure('a pull with nothing new, beyond that', 1000 * (nothingNew - idle), ' ms', 150),
  ];
}
