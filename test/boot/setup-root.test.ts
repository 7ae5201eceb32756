/* The initramfs's program, run on this kernel. */
import { realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { smallDisk } from '../support/disks.js';
import { rot } from '../support/inspect.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { ROOT, run } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';
import { installSetupRoot, listEntries, NEEDS, newMachine, runningMachine, withCommandLine } from './disk.js';

beforeEach((context) => needs(context, ...NEEDS));

test.for(['sha256', 'sha512'])(
  'with %s, it mounts the image, and refuses it once a bit has changed',
  async (algorithm) => {
    const machine = await newMachine({ algorithm });
    const { image } = await machine.release();
    await machine.deploy();
    expect(await machine.boot('cat version; findmnt -no SOURCE . | tail -1; ls -d /run/cfstore*')).toEqual([
      '1',
      `composefs:${image}`,
      '/run/cfstore',
    ]);
    rot(realpathSync(join(machine.repository.path, 'images', image)));
    const { status, stdout, stderr } = await machine.start('echo booted');
    expect([status, stdout, stderr]).toEqual([1, '', expect.stringContaining('and not the one that was asked for')]);
  },
);

test.for(['sha256', 'sha512'])(
  'its %s digest is that of `fsverity`, at each edge of the tree of hashes',
  async (algorithm, context) => {
    needs(context, 'fsverity');
    const [disk, program, name] = [scratch(), installSetupRoot(), '0'.repeat(algorithm === 'sha256' ? 64 : 128)];
    const path = join(directoryIn(disk, 'composefs/images'), name);
    const fanOut = 8192 / name.length;
    const sizes = [
      0,
      1,
      ...[1, 2, fanOut, 2 * fanOut, fanOut ** 2].flatMap((blocks) => [-1, 0, 1].map((more) => blocks * 4096 + more)),
    ];
    for (const size of sizes) {
      writeFileSync(path, Buffer.alloc(size, noise(size, 5003)));
      const { stderr } = await withCommandLine(`composefs.digest=?v1-${algorithm}-12:${name}`, `${program} ${disk}`);
      expect(stderr, `${size}`).toContain(
        `digest is ${run('fsverity', 'digest', '--compact', `--hash-alg=${algorithm}`, path)},`,
      );
    }
  },
);

test('it says why it cannot boot, and leaves the disk as it was mounted', async () => {
  const machine = await runningMachine();
  const [{ options }] = listEntries(machine.partition);
  for (const [changed, message] of [
    [options.replace('=?', '='), 'not sealed with fs-verity'],
    [options.replace(/12:\w/, '12:,'), 'is not of the form'],
    [options.replace(/12:\w+/, `12:${'0'.repeat(64)}`), 'open the image'],
    [`quiet -- ${options}`, 'has no composefs.digest='],
    [`a="${options}"`, 'has no composefs.digest='],
    [`${options} init=/bin/other`, 'the init that init= names'],
  ]) {
    const script = `mount --bind ${machine.sysroot} ${machine.sysroot}; ${installSetupRoot()} ${machine.sysroot} || ls ${machine.sysroot}`;
    expect(await withCommandLine(changed, script)).toMatchObject({
      stdout: 'composefs\nstate\n',
      stderr: expect.stringContaining(message),
    });
  }
});

test('the name of an entry on the command line cannot lead out of the folder of trials', async () => {
  const machine = await runningMachine();
  const options = `${listEntries(machine.partition)[0].options} cfstore.entry=../deployments.json`;
  await machine.boot('cfstore status --boot $BOOT', { options });
});

test('a disk that the initramfs mounted read-only takes writes in /etc, and systemd is told its device', async (context) => {
  needs(context, 'mkfs.ext4');
  const disk = smallDisk(64);
  const machine = await newMachine({ sysroot: disk.path });
  await machine.release();
  await machine.deploy();
  const script = `mount -o remount,ro,nosuid ${disk.path}; ${installSetupRoot()} ${disk.path}; cd ${disk.path}
    touch etc/a var/a; findmnt -no VFS-OPTIONS sysroot; [ "$(readlink /run/systemd/volatile-root)" = /dev/block/$(findmnt -rno MAJ:MIN sysroot) ]`;
  expect(
    await withCommandLine(listEntries(machine.partition)[0].options, script, { OWN_MOUNTS: disk.path }),
  ).toMatchObject({ status: 0, stdout: 'ro,nosuid,relatime\n' });
});

test.for(['x86_64', 'aarch64'])(
  'it builds for %s with no warning, and is small and static',
  async (machine, context) => {
    needs(context, `${machine}-linux-gnu-gcc`, 'readelf');
    const path = join(scratch(), 'setup-root');
    run('env', `CC=${machine}-linux-gnu-gcc`, 'CFLAGS=-Werror', 'sh', `${ROOT}setup-root/build.sh`, path);
    expect(run('readelf', '--program-headers', path)).not.toMatch(/INTERP|DYNAMIC/);
    expect(Number(run('stat', '-c%s', path))).toBeLessThan(65_536);
  },
);
