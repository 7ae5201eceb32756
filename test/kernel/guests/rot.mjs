import { execSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import * as cfstore from '../../../dist/index.js';
import { failureOf, newDirectory } from './common.mjs';

const [tree, site, earlierSite] = [newDirectory(), newDirectory(), newDirectory()];
const content = randomBytes(60_000);
const { repository: origin } = await cfstore.initRepository(newDirectory(), { verity: 'off' });
for (const version of [content, Buffer.concat([content, Buffer.from('more')])]) {
  cpSync(site, earlierSite, { recursive: true });
  writeFileSync(`${tree}/f`, version);
  await cfstore.commitDirectory(origin, tree, { ref: 'os' });
  await cfstore.publish(origin, site, ['os'], { bags: false });
}
const server = createServer(({ url }, response) => {
  const path = site + decodeURIComponent(url);
  if (existsSync(path)) response.end(readFileSync(path));
  else response.writeHead(404).end();
});
await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve).unref());

const { repository } = await cfstore.initRepository(newDirectory(), { verity: 'require' });
await cfstore.pull(repository, earlierSite, ['os']);

/** Changes the object's first block on the guest's disk, and drops the good copy from memory. */
function rot(digest) {
  const path = `${repository.path}/objects/${digest.slice(0, 2)}/${digest.slice(2)}`;
  const [, block] = /^ *0: +0\.\. *\d+: +(\d+)/m.exec(execSync(`filefrag -sv -b4096 ${path}`));
  execSync(`printf ROTTEN | dd status=none conv=notrunc,fsync bs=1 seek=${block * 4096} of=/dev/vda`);
  execSync(`dd status=none iflag=nocache count=0 if=${path}`);
}
rot(cfstore.computeVerityDigest(content, 'sha256'));
rot((await cfstore.cacheStats(repository)).maps[0].digest);

const warnings = [];
const onEvent = ({ message }) => message && warnings.push(message);
const url = `http://127.0.0.1:${server.address().port}`;
console.log(
  JSON.stringify({
    cat: await failureOf(() => cfstore.readFile(repository, 'os', '/f').next()),
    publish: await failureOf(() => cfstore.publish(repository, newDirectory(), ['os'])),
    updateCache: await failureOf(() => cfstore.updateCache(repository, { onEvent })),
    pull: await failureOf(() => cfstore.pull(repository, url, ['os'], { verify: false, onEvent })),
    warnings,
  }),
);
