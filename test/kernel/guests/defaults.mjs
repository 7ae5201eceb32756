import { execSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { checkout, commitDirectory, initRepository, mount, status, unmount } from '../../../dist/index.js';
import { failureOf, newDirectory } from './common.mjs';

const [tree, disk, image] = [newDirectory(), newDirectory(), `${newDirectory()}/image`];
const content = Buffer.alloc(32_768, 'GOODGOOD');
for (const [name, bytes] of Object.entries({ f: content, 'machine-id': '', empty: '' }))
  writeFileSync(`${tree}/${name}`, bytes);

// A reflink reads nothing, so fs-verity never sees a rotten block.
execSync(`truncate -s 120M ${image} && mkfs.btrfs -q ${image} && mount -o loop,nodatasum ${image} ${disk}`);
const { repository: onBtrfs } = await initRepository(`${disk}/repo`, { verity: 'require' });
await commitDirectory(onBtrfs, tree, { ref: 'os' });
execSync(`umount ${disk}`);
const at = readFileSync(image).indexOf(content.subarray(0, 4096));
execSync(
  `printf ROTTEN | dd status=none conv=notrunc bs=1 seek=${at} of=${image} && mount -o loop,nodatasum ${image} ${disk}`,
);
const reflinked = await failureOf(() => checkout(onBtrfs, 'os', `${disk}/out`));

// As on a kernel that was built with CONFIG_OVERLAY_FS_INDEX.
writeFileSync('/sys/module/overlay/parameters/index', 'Y');
const { repository } = await initRepository(newDirectory());
await commitDirectory(repository, tree, { ref: 'os' });
const { target } = await mount(repository, 'os', newDirectory(), { upperdir: newDirectory(), workdir: newDirectory() });
writeFileSync(`${target}/machine-id`, 'abc');

const other = (await mount(repository, 'os', newDirectory())).target;
const { replaced } = await mount(repository, 'os', other, { replace: true });

const unchecked = (await mount(repository, 'os', newDirectory(), { requireVerity: false })).target;
const checks = [];
for (const wish of [{}, { requireVerity: true }, {}])
  checks.push((await mount(repository, 'os', unchecked, { ...wish, replace: true })).verity);
unmount(unchecked);
console.log(
  JSON.stringify({
    reflinked,
    left: existsSync(`${disk}/out`),
    neighbour: readFileSync(`${target}/empty`, 'utf8'),
    replaced: replaced.atomic,
    checks,
    status: (await status(repository)).mounts.map(({ verity, writable }) => ({ verity, writable })),
    mounts: readFileSync('/proc/mounts', 'utf8').match(/ erofs |^composefs/gm),
  }),
);
