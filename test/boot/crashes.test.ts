/* A deploy or a blessing that is cut off, on ext4. fat.test.ts cuts the power of a FAT partition. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { fsck, openRepository } from '../../src/index.js';
import { buildCrashLibrary, runUntilCrash } from '../support/crashing.js';
import { smallDisk } from '../support/disks.js';
import { needs } from '../support/needs.js';
import { run } from '../support/run.js';
import { DEPLOY, kernelFiles, listEntries, machineOn, NEEDS, ostreeSystem, runningMachine } from './disk.js';

beforeEach((context) => needs(context, ...NEEDS, 'cc', 'mkfs.ext4'));

/** Version 2 is booted and has a change, version 1 is about to be released, and version 3 is pulled. */
async function template(loader) {
  const machine = await runningMachine(ostreeSystem({}, kernelFiles(1)), { loader });
  await machine.release(ostreeSystem({}, kernelFiles(2)));
  await machine.boot(DEPLOY);
  await machine.bootWell('echo mine >etc/motd; echo kept >var/db');
  await machine.release(ostreeSystem({}, kernelFiles(3)));
  return machine;
}

/** Whatever a boot loader may read names whole files, and whatever it starts has the machine's changes. */
async function expectBootable(machine, { finished }) {
  const { partition } = machine;
  const entries = listEntries(partition).map((entry) => ({
    ...entry,
    version: /^title Test OS (\d)/.exec(entry.text)[1],
  }));
  expect(entries.map(({ version }) => version).join()).toMatch(finished ? /^3,2$/ : /^(2,1|2|3,2)$/);
  const menus = ['extlinux.conf', 'fallback.conf'].map((name) => join(partition, 'extlinux', name)).filter(existsSync);
  for (const menu of menus) {
    const appended = Array.from(
      readFileSync(menu, 'utf8').matchAll(/^ {2}append (.*?)( cfstore.failed=.*)?$/gm),
      ([, options]) => options,
    );
    expect(appended).not.toEqual([]);
    expect(entries.map(({ options }) => options)).toEqual(expect.arrayContaining(appended));
  }
  for (const { version, files } of entries) {
    const [linux, initramfs] = files.map((file) => readFileSync(join(partition, file)));
    expect([linux, initramfs.subarray(0, 3000)]).toEqual(Object.values(kernelFiles(version)));
    expect(
      run(
        'sh',
        '-c',
        'tail -c +"$1" "$0" | gzip -dc | tail -c 200',
        join(partition, files.at(-1)),
        menus.length ? '3005' : '1',
      ),
    ).toContain('TRAILER!!!');
  }
  const [{ version, options }] = entries;
  expect(await machine.boot('cat version etc/motd var/db', { options })).toEqual([version, 'mine', 'kept']);
}

test.for([
  ['a kill', 'extlinux'],
  ['a power cut', 'bls'],
  ['a power cut', 'extlinux'],
])(
  'after %s at each step of a deploy (%s), the machine boots, and the next deploy finishes it',
  { timeout: 900_000 },
  async ([kind, loader]) => {
    const [library, disk, original] = [buildCrashLibrary(), smallDisk(64), await template(loader)];
    const [sysroot, partition] = [join(disk.path, 'root'), join(disk.path, 'partition')];
    const remount = () => {
      disk.unmount();
      disk.mount();
    };
    const power = kind === 'a kill' ? {} : { CRASH_POWER: join(disk.path, 'another-file') };
    let step = 0;
    for (let finished = false; !finished; ) {
      run(
        'sh',
        '-ec',
        'rm -rf "$2" "$3"; cp -a "$0" "$2"; cp -a "$1" "$3"',
        original.sysroot,
        original.partition,
        sysroot,
        partition,
      );
      remount();
      finished = await runUntilCrash(library, `${sysroot}/composefs`, ['deploy', '--boot', partition], {
        ...power,
        CRASH_AT: ++step,
      });
      remount();
      const machine = machineOn(openRepository(`${sysroot}/composefs`), partition);
      try {
        await expectBootable(machine, { finished });
        expect((await fsck(machine.repository)).problems).toEqual([]);
        await machine.deploy();
        await expectBootable(machine, { finished: true });
        expect(
          run(
            'sh',
            '-c',
            'find "$0"/cfstore "$0"/loader -type f | wc -l; ls "$1"/state/deploy | wc -l',
            partition,
            sysroot,
          ),
        ).toBe(`${loader === 'bls' ? 7 : 6}\n2`);
      } catch (error) {
        expect.fail(`cut off at step ${step}: ${error.message}`);
      }
    }
    expect(step).toBeGreaterThan(30);
  },
);

test('after a kill at each step of a blessing, the version is good or still on trial, and has one entry after the next', async () => {
  const [library, machine] = [buildCrashLibrary(), await runningMachine(undefined, { loader: 'extlinux' })];
  let step = 0;
  for (let finished = false; !finished; ) {
    const { commit } = await machine.release();
    await machine.deploy(commit);
    const bless = 'cfstore -q boot bless --boot $BOOT';
    finished = (await machine.start(`LD_PRELOAD=${library} CRASH_AT=${++step} ${bless}`)).status === 0;
    expect((await machine.versions())[0]).toMatch(finished ? /good$/ : /(good|trying)$/);
    await machine.boot(`${bless}; ${DEPLOY}`);
    expect(listEntries(machine.partition).map(({ left }) => left)).toEqual([undefined, undefined]);
  }
  expect(step).toBeGreaterThan(10);
});
