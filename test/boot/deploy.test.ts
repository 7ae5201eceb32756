/* What `deploy` puts in the boot partition, and what it refuses. */
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { beforeEach, expect, test } from 'vitest';
import { commitDirectory, deploy, gc, untag } from '../../src/index.js';
import { smallDisk } from '../support/disks.js';
import { snapshot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { noise } from '../support/random.js';
import { cfstore, run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import {
  DEPLOY,
  kernelFiles,
  listEntries,
  NEEDS,
  newMachine,
  ostreeSystem,
  runningMachine,
  systemFor,
} from './disk.js';

beforeEach((context) => needs(context, ...NEEDS, 'getfattr'));

const loaded = ({ partition }, index) => readFileSync(join(partition, listEntries(partition)[0].files[index]));
const withTimes = (path) => run('find', path, '-printf', '%p %T@ %i\n');

async function warningsOf(work) {
  const messages = [];
  await work({ onEvent: ({ type, message }) => type === 'warning' && messages.push(message) });
  return messages;
}

test('an entry has three tries, and names the kernel, both initrds and the image as it was pulled', async () => {
  const machine = await newMachine();
  const { commit, image } = await machine.release();
  const { status, stdout } = await cfstore(
    machine.repository,
    'deploy',
    'os',
    '--boot',
    machine.partition,
    '--karg',
    'root=LABEL=a',
  );
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(/^deployed \w{12}… \(1\), adding .* it boots at the next restart\n$/),
  ]);
  const [{ path, text }] = listEntries(machine.partition);
  const [, id] = /cfstore-(\w{8})-1\+3\.conf$/.exec(path);
  expect(text.replace(/-\w{24}$/gm, '').split('\n')).toEqual([
    `title Test OS 1 (${commit.slice(0, 12)})`,
    `sort-key cfstore-${id}`,
    'version 1',
    `linux /cfstore/${id}/vmlinuz`,
    `initrd /cfstore/${id}/initramfs`,
    `initrd /cfstore/${id}/setup-root`,
    `options panic=10 root=LABEL=a composefs.digest=?v1-sha256-12:${image} cfstore.entry=${id}-1`,
    '',
  ]);
  expect([loaded(machine, 0), loaded(machine, 1)]).toEqual(Object.values(kernelFiles()));
});

test.for([
  ['/usr/etc', ostreeSystem()],
  ['/usr/etc, with an empty /etc', { ...ostreeSystem(), etc: {} }],
  ['/etc', { ...ostreeSystem({ motd: 'not this' }), etc: { motd: 'shipped\n' }, var: {}, sysroot: {} }],
])('a system with %s boots with /etc and /var writable, and nothing else', async ([, files]) => {
  const machine = await runningMachine(files);
  const script = `cat etc/motd; for path in etc var usr sysroot .; do touch $path/new 2>/dev/null && echo $path; done; ls -d dev proc run sys`;
  expect(await machine.boot(script)).toEqual(['shipped', 'etc', 'var', 'dev', 'proc', 'run', 'sys']);
});

const [KERNEL, INITRAMFS, SUM] = [noise('kernel', 500), noise('initramfs', 500), 'ab'.repeat(32)];

async function deployTree(files, prepare = () => {}, options = {}) {
  const [machine, tree] = [await newMachine(), writeTree({ 'usr/etc/motd': '', 'sbin/init': '', ...files })];
  prepare(tree);
  await commitDirectory(machine.repository, tree, { ref: 'os' });
  await machine.deploy('os', options);
  return machine;
}

test.for([
  [
    'Fedora',
    'usr/lib/modules/6.9.1-2.fc40.x86_64/vmlinuz',
    'usr/lib/modules/6.9.1-2.fc40.x86_64/initramfs.img',
    'usr/lib/modules/6.9.1-2.fc40.x86_64/dtb/acme/board.dtb',
  ],
  [
    'Yocto',
    'usr/lib/modules/6.6.21-yocto/vmlinuz',
    'usr/lib/modules/6.6.21-yocto/initramfs.img',
    'usr/lib/modules/6.6.21-yocto/devicetree',
  ],
  [
    'older OSTree',
    `usr/lib/ostree-boot/vmlinuz-5.4.0-${SUM}`,
    `usr/lib/ostree-boot/initramfs-5.4.0.img-${SUM}`,
    `usr/lib/ostree-boot/devicetree-5.4.0-${SUM}`,
  ],
  ['older Yocto', `boot/vmlinuz-${SUM}`, `boot/initramfs-${SUM}`, `boot/devicetree-${SUM}`],
  [
    'Debian',
    'boot/vmlinuz-6.1.0-9-arm64',
    'boot/initrd.img-6.1.0-9-arm64',
    'usr/lib/linux-image-6.1.0-9-arm64/acme/board.dtb',
  ],
])('it finds the kernel, initramfs and device trees where %s has them', async ([, linux, initramfs, dtb]) => {
  const machine = await deployTree({ [linux]: KERNEL, [initramfs]: INITRAMFS, [dtb]: 'tree' });
  expect([loaded(machine, 0), loaded(machine, 1)]).toEqual([KERNEL, INITRAMFS]);
  const [{ files, text }] = listEntries(machine.partition);
  const isMany = dtb.endsWith('.dtb');
  expect(text).toMatch(isMany ? /^fdtdir /m : /^devicetree /m);
  expect(readFileSync(join(machine.partition, files[3], isMany ? 'acme/board.dtb' : ''), 'utf8')).toBe('tree');
});

test('of several kernels it takes the newest that has an initramfs, and follows links only inside the image', async () => {
  const old = { 'usr/lib/modules/6.9.0/vmlinuz': 'old', 'usr/lib/modules/6.9.0/initramfs.img': 'old' };
  const machine = await deployTree(
    {
      ...old,
      'usr/lib/modules/6.11.0/vmlinuz': 'lone',
      'usr/lib/modules/6.10.0/initramfs.img': INITRAMFS,
      'etc/passwd': KERNEL,
    },
    (tree) => symlinkSync('../../../../../../../etc/passwd', `${tree}/usr/lib/modules/6.10.0/vmlinuz`),
  );
  expect([loaded(machine, 0), loaded(machine, 1)]).toEqual([KERNEL, INITRAMFS]);
});

test('our initrd has the modules that the image needs, uncompressed and in their order', async (context) => {
  needs(context, 'cpio', 'xz', 'zstd');
  const [folder, long] = ['usr/lib/modules/6.1.0', noise('erofs', 99).toString('hex')];
  const files = {
    vmlinuz: KERNEL,
    'initramfs.img': INITRAMFS,
    'modules.dep': 'k/not-erofs.ko:\nk/erofs.ko.xz: k/netfs.ko.zst k/crc.ko\nk/overlay.ko.gz: k/crc.ko\nk/crc.ko:\n',
    'k/erofs.ko': `${long}\n`,
    'k/netfs.ko': 'netfs\n',
    'k/crc.ko': 'crc\n',
    'k/overlay.ko.gz': gzipSync('overlay\n'),
  };
  const machine = await deployTree({}, (tree) => {
    writeTree(files, join(tree, folder));
    run('sh', '-ec', 'cd "$0"; xz --check=crc32 erofs.ko; zstd -q --rm netfs.ko', join(tree, folder, 'k'));
  });
  const initrd = join(machine.partition, listEntries(machine.partition)[0].files[2]);
  const script = 'cd "$0"; gzip -dc <"$1" | cpio --quiet -i; test -x cfstore/setup-root; cat cfstore/modules/*';
  expect(run('sh', '-ec', script, scratch(), initrd).split('\n')).toEqual(['crc', 'netfs', long, 'overlay']);
});

test.for([
  ['it has no kernel', { ...ostreeSystem(), usr: { etc: {} } }],
  ['has no initramfs', ostreeSystem({}, { vmlinuz: KERNEL })],
  ['has a U-Boot header', ostreeSystem({}, { vmlinuz: KERNEL, 'initramfs.img': Buffer.from('27051956ff', 'hex') })],
  ['it lacks /usr/etc', { usr: { lib: ostreeSystem().usr.lib } }],
  ['its /var is not a directory', { ...ostreeSystem(), var: 'file' }],
  ['boots only x86-64 and arm64', systemFor(40)],
])('a commit is refused, and nothing is written: %s', async ([message, files]) => {
  const machine = await newMachine();
  await machine.release(files);
  await expect(machine.deploy()).rejects.toThrow(message);
  expect([readdirSync(machine.partition), readdirSync(machine.sysroot)]).toEqual([[], ['composefs']]);
});

test('a repository that no initramfs would find is refused, and so is a disk with no boot partition', async () => {
  await expect(deploy(await newRepository(), 'os', { boot: scratch() })).rejects.toThrow(
    'would not find the repository',
  );
  const machine = await newMachine();
  await machine.release();
  await expect(deploy(machine.repository, 'os')).rejects.toThrow('cannot find the boot partition');
  await expect(machine.deploy('os', { boot: '/nonexistent' })).rejects.toThrow('is not a directory');
  mkdirSync(join(machine.sysroot, 'efi/loader'), { recursive: true });
  expect((await deploy(machine.repository, 'os')).entry).toContain(`${machine.sysroot}/efi/loader/entries/`);
});

test('a dry run changes nothing and foretells the deploy, and a second deploy changes nothing', async () => {
  const machine = await runningMachine();
  await machine.boot('echo mine >etc/motd');
  await machine.release(ostreeSystem({ motd: 'new' }, kernelFiles(2)));
  const look = () => [withTimes(machine.partition), withTimes(`${machine.sysroot}/state`)];
  const before = look();
  const foretold = await machine.deploy('os', { dryRun: true });
  expect(look()).toEqual(before);
  const done = await machine.deploy();
  expect(done).toMatchObject({ changed: true, bytes: 6000, conflicts: [{ path: '/etc/motd', outcome: 'kept' }] });
  expect(foretold).toEqual({ ...done, dryRun: true });
  const after = look();
  expect(await machine.deploy()).toMatchObject({ changed: false, bytes: 0, entry: done.entry });
  expect(look()).toEqual(after);
});

test('versions share equal files, and one that has been damaged in the partition is written again', async () => {
  const machine = await runningMachine();
  await machine.release();
  expect((await machine.deploy()).bytes).toBe(0);
  const [second, first] = listEntries(machine.partition);
  expect(second.files).toEqual(first.files);
  writeFileSync(join(machine.partition, first.files[0]), Buffer.alloc(3000));
  await machine.release();
  expect((await machine.deploy()).bytes).toBe(3000);
  expect(loaded(machine, 0)).toEqual(kernelFiles().vmlinuz);
});

test('a full partition is refused before anything is touched, and what a deploy releases counts as room', async (context) => {
  needs(context, 'mkfs.ext4');
  const system = (seed, size) => ostreeSystem({}, kernelFiles(seed, size * 2 ** 20));
  const machine = await runningMachine(system(1, 2), { partition: smallDisk(16).path });
  await machine.release(system(2, 2));
  await machine.deploy();
  await machine.bootWell();
  await machine.release(system(3, 4));
  const look = () => [withTimes(machine.partition), withTimes(`${machine.sysroot}/state`)];
  const before = look();
  await expect(machine.deploy()).rejects.toMatchObject({
    code: 'NO_SPACE',
    message: expect.stringMatching(/needs 8\.\d MB for it, and has room for/),
  });
  expect(look()).toEqual(before);
  await machine.release(system(4, 3));
  expect((await machine.deploy()).released).toMatchObject([{ version: '1' }]);
});

test("other systems' entries stay, those of another cfstore disk too, and one that would be started first is named", async () => {
  const partition = writeTree({
    'loader/entries/ostree-1.conf': 'title Other\nsort-key aurora\nlinux /ostree/vmlinuz\n',
    'loader/entries/binary.conf': noise('binary', 99),
    'ostree/vmlinuz': 'theirs',
  });
  const other = await newMachine({ partition });
  await other.release();
  await other.deploy();
  const before = snapshot(partition);
  const machine = await newMachine({ partition });
  for (const seed of [1, 2, 3]) {
    await machine.release(ostreeSystem({}, kernelFiles(seed)));
    expect(await warningsOf((events) => machine.deploy('os', events))).toEqual([
      expect.stringContaining('systemd-boot starts'),
    ]);
  }
  expect(snapshot(partition)).toEqual(expect.arrayContaining(before));
  expect([await machine.versions(), await other.versions()]).toEqual([['3 trying', '2 trying'], ['1 trying']]);

  for (const [text, count] of [
    ['\ufeffdefault  cfstore-* \r\n', 0],
    ['default ostree-1.conf', 1],
  ]) {
    writeFileSync(join(partition, 'loader/loader.conf'), text);
    await machine.release();
    expect(await warningsOf((events) => machine.deploy('os', events))).toHaveLength(count);
  }
});

test('an entry that someone wrote for a deployed image keeps that image', async () => {
  const machine = await runningMachine();
  const [{ text, options }] = listEntries(machine.partition);
  writeFileSync(join(machine.partition, 'loader/entries/mine.conf'), text);
  for (const _ of [2, 3]) {
    await machine.release();
    await machine.deploy();
    await machine.bootWell();
  }
  await gc(machine.repository, { keep: 0 });
  expect(await machine.boot('cat version', { options })).toEqual(['1']);
});

test('a partition that is not the one deployed to is refused, unless forced', async () => {
  const machine = await runningMachine();
  const boot = scratch();
  await expect(machine.deploy('os', { boot })).rejects.toThrow('is not the boot partition');
  expect((await machine.deploy('os', { boot, force: true })).changed).toBe(true);
  expect(listEntries(boot)).toHaveLength(1);
});

test("a commit's text stays on its line of the entry", async () => {
  const machine = await newMachine();
  const system = ostreeSystem();
  system.usr.lib = {
    'os-release': 'PRETTY_NAME="A $x #\x1b[2J\rlinux /evil"',
    modules: { 'a\noptions init=evil': kernelFiles() },
  };
  await machine.release(system, { version: '1\noptions init=/evil\u2028\x1b[0m' });
  const { stdout } = await cfstore(machine.repository, 'deploy', 'os', '--boot', machine.partition);
  const [{ text }] = listEntries(machine.partition);
  expect(
    text
      .split('\n')
      .map((line) => line.split(' ')[0])
      .join(),
  ).toBe('title,sort-key,version,linux,initrd,initrd,options,');
  expect(text).not.toMatch(/[$#\r\u2028]|init=/);
  expect(text + stdout).not.toContain('\x1b');
  expect(stdout.split('\n')).toHaveLength(2);
});

test("the running kernel's arguments are carried over, but for those of one version or of one boot", async () => {
  const machine = await runningMachine();
  await machine.release();
  const options = `BOOT_IMAGE=/x initrd=\\a console=tty0 console=ttyS0 ${listEntries(machine.partition)[0].options} single a="b c" rd.break quiet -- splash`;
  const script = `cfstore --json deploy os --boot $BOOT --karg 'root=LABEL=b  new' --drop-karg quiet --drop-karg console=tty0`;
  const result = JSON.parse((await machine.boot(script, { options })).join(''));
  expect(result.arguments).toEqual(['console=ttyS0', 'panic=10', 'a="b c"', 'root=LABEL=b', 'new', '--', 'splash']);
  expect(listEntries(machine.partition)[0].options).toMatch(/ new composefs.digest=\S+ cfstore.entry=\S+ -- splash$/);
});

test.for([
  ['has a line break', 'a\nlinux /x'],
  ['has a quote that is not closed', 'a="b'],
  ['is empty', ' '],
  ['is one that cfstore sets by itself', 'composefs.digest=1'],
  ['longer than the limit', 'a'.repeat(2000)],
])('an argument is refused: %s', async ([message, argument]) => {
  const machine = await newMachine();
  await machine.release();
  await expect(machine.deploy('os', { karg: [argument] })).rejects.toThrow(message);
  expect(readdirSync(machine.partition)).toEqual([]);
});

test('a /boot that is a folder of the root disk gets paths from the top of that disk', async (context) => {
  needs(context, 'mkfs.ext4');
  const { path } = smallDisk(64);
  const machine = await newMachine({ sysroot: path, partition: directoryIn(path, 'boot') });
  await machine.release();
  await machine.deploy();
  const [{ files }] = listEntries(machine.partition);
  expect(files.map((file) => existsSync(path + file))).toEqual([true, true, true]);
  await machine.release();
  await machine.boot('cfstore -q boot bless --boot boot; cfstore -q deploy --boot boot');
  expect(listEntries(machine.partition)[0].files).toEqual(files);
});

test('every command that writes works on a read-only /sysroot and /boot, which stay read-only', async () => {
  const machine = await runningMachine();
  const tree = writeTree({ file: noise('file', 999) });
  const site = join(scratch(), 'site');
  await machine.release();
  const commands = [
    'init',
    `commit ${tree} --ref app`,
    `publish ${site} app --no-sign`,
    `remote add site ${site} --no-verify`,
    'pull site app',
    'tag app copy',
    'untag copy',
    'remote remove site',
    `mount app ${directoryIn(scratch(), 'mnt')}`,
    'deploy os --boot $BOOT',
    'boot pin',
    'boot sync-etc',
    'rollback os',
    'cache compact',
    'fsck --repair',
    'gc --keep 0',
  ];
  const script = `mount --bind -o ro $BOOT $BOOT
    ${commands.map((command) => `cfstore -q ${command} >/dev/null`).join('\n')}
    touch sysroot/x sysroot/composefs/x $BOOT/x 2>&1 | grep -c Read-only`;
  expect(await machine.bootWell(script)).toEqual(['3']);
  expect(await machine.versions()).toEqual(['2 trying', '1 good']);
});

test('a deployed version outlives its ref, and /var starts as the first image has it', async () => {
  const machine = await runningMachine({ ...ostreeSystem(), var: { lib: { db: 'first\n' } } });
  await machine.release({ ...ostreeSystem(), var: { lib: { db: 'second\n' } } });
  await machine.boot(`echo more >>var/lib/db; touch var/.updated etc/.updated; ${DEPLOY}`);
  await untag(machine.repository, 'os');
  await gc(machine.repository, { keep: 0 });
  expect(await machine.boot('cat version var/lib/db; find etc var -name .updated')).toEqual(['2', 'first', 'more']);
  expect(statSync(`${machine.sysroot}/state/cfstore`).mode & 0o777).toBe(0o700);
});

test('a damaged record is refused with the remedy, which works', async () => {
  const machine = await runningMachine();
  await machine.release();
  const record = `${machine.sysroot}/state/cfstore/deployments.json`;
  writeFileSync(record, '{"id": "../');
  await expect(machine.deploy()).rejects.toThrow(/is damaged.*Delete it and deploy again/s);
  rmSync(record);
  await machine.boot(`echo mine >etc/motd; ${DEPLOY}`);
  const entry = listEntries(machine.partition).find(({ left }) => left);
  expect(await machine.boot('cat version etc/motd', { entry })).toEqual(['2', 'mine']);
});

test('arguments whose order matters stay as they are, and those that the firmware adds do not pile up', async () => {
  const machine = await runningMachine();
  const pages = 'hugepagesz=1G hugepages=4 hugepagesz=2M hugepages=4';
  await machine.boot(`${DEPLOY} --karg '${pages.replace('=4', '=2')}'; ${DEPLOY} --karg '${pages}'`);
  for (const _ of [2, 3]) {
    await machine.release();
    await machine.boot(DEPLOY, { options: `board=1 ${listEntries(machine.partition)[0].options}` });
  }
  expect(listEntries(machine.partition)[0].options).toMatch(`board=1 panic=10 root=/dev/vda2 ${pages} composefs`);
  expect(listEntries(machine.partition)[0].options).not.toMatch(/board.*board/);
});

test('a boot partition is found again wherever it is mounted', async (context) => {
  needs(context, 'mkfs.ext4');
  const machine = await runningMachine(undefined, { partition: smallDisk(16).path });
  expect(await machine.boot('cfstore boot bless | grep -c "is good"')).toEqual(['1']);
});

test("Yocto's /tmp and homes, which lie in /sysroot, can be written", async () => {
  const kernel = { 'usr/lib/modules/6.6/vmlinuz': KERNEL, 'usr/lib/modules/6.6/initramfs.img': INITRAMFS };
  const machine = await deployTree(kernel, (tree) => symlinkSync('sysroot/tmp', `${tree}/tmp`));
  mkdirSync(`${machine.sysroot}/home`);
  await machine.boot('touch tmp/file sysroot/home/file; ! touch sysroot/file');
  expect(readdirSync(`${machine.sysroot}/home`)).toEqual(['file']);
});
