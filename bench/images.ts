/* `mkimage` on a real dump, and on synthetic ones that show how its time grows. */
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { checksumOf } from '../src/formats/ids.js';
import { type Bench, type Figure, figure } from './figures.js';
import { type Command, idleNode, medianSeconds } from './measure.js';
import { ROOT } from './setup.js';
import { CFSTORE } from './tools.js';

const CENTOS = join(
  process.env.COMPOSEFS_DUMPS ?? join(ROOT, '../shared/fixtures/composefs-dumps'),
  'cs9-x86_64-minimal.dump.gz',
);
/** Time for each entry may grow this much and still count as linear. */
const LINEAR = 1.25;

function writeDump(path: string, entries: number, perDirectory: number): string {
  const directory = (name: string): string => `${name} 4096 40755 2 0 0 0 0.0 - - -\n`;
  const lines = [directory('/')];
  for (let index = 0; index < entries; index++) {
    const [parent, id] = [`/directory-${Math.floor(index / perDirectory)}`, checksumOf(Buffer.from(String(index)))];
    if (index % perDirectory === 0) lines.push(directory(parent));
    lines.push(`${parent}/file-${index} 5000 100644 1 0 0 0 0.0 ${id.slice(0, 2)}/${id.slice(2)} - ${id}\n`);
  }
  writeFileSync(path, lines.join(''));
  return path;
}

export async function images({ runs, newPath }: Bench): Promise<Figure[]> {
  const mkimage = (dump: string): Command => [...CFSTORE, 'mkimage', '--from-dump', dump, '-o', newPath()];
  const [idle = 0, small = 0, large = 0, wide = 0, centos] = await medianSeconds(runs, [
    idleNode(),
    mkimage(writeDump(newPath(), 20_000, 20)),
    mkimage(writeDump(newPath(), 200_000, 20)),
    mkimage(writeDump(newPath(), 100_000, 100_000)),
    ...(existsSync(CENTOS) ? [mkimage(CENTOS)] : []),
  ]);
  const growth = (seconds: number, entries: number): number => (seconds - idle) / entries / ((small - idle) / 20_000);
  return [
    centos === undefined
      ? ['the CentOS dump', 'skipped', 'set $COMPOSEFS_DUMPS']
      : figure('the CentOS dump, beyond node -e 0', centos - idle, ' s', 0.3),
    figure('20,000 entries, beyond node -e 0', small - idle, ' s'),
    figure('200,000 entries: time for each, against that', growth(large, 200_000), '×', LINEAR),
    figure('100,000 in one directory: the same', growth(wide, 100_000), '×', LINEAR),
  ];
}
