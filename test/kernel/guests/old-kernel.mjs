import { readdirSync, readFileSync } from 'node:fs';
import { initRepository, mount, pull } from '../../../dist/index.js';
import { failureOf, newDirectory, REF } from './common.mjs';

const { repository } = await initRepository(newDirectory(), { verity: 'require' });
await pull(repository, process.argv[2], [REF]);
const refusal = await failureOf(() => mount(repository, REF, newDirectory()));
const result = await mount(repository, REF, newDirectory(), { requireVerity: false });
const size = readFileSync(`${result.target}/usr/bin/ping`).length;
const { replaced } = await mount(repository, REF, result.target, { requireVerity: false, replace: true });
const mounts = readFileSync('/proc/mounts', 'utf8').match(/ erofs |^composefs/gm);
console.log(JSON.stringify({ refusal, result, names: readdirSync(result.target), size, replaced, mounts }));
