/* Deploys and blesses each commit in turn, with /dev/vdb as the boot partition. */
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { bless, deploy, openRepository } from '../../../dist/index.js';
import { newDirectory } from './common.mjs';

const [template, ...commits] = process.argv.slice(2);
const [boot, commandLine] = [newDirectory(), `${newDirectory()}/cmdline`];
writeFileSync(commandLine, '');
execFileSync('sh', [
  '-ec',
  `cp -a ${template} /mnt; mount /dev/vdb ${boot}; mount --bind ${commandLine} /proc/cmdline`,
]);
const repository = openRepository('/mnt/composefs');
const changed = [];
for (const commit of commits) {
  const { entry } = await deploy(repository, commit, { boot, loader: 'extlinux' });
  writeFileSync(commandLine, /^options (.*)/m.exec(readFileSync(entry, 'utf8'))[1]);
  changed.push((await bless(repository, { boot })).changed, (await deploy(repository, commit, { boot })).changed);
}
console.log(JSON.stringify(changed));
