/* Machines under QEMU, with real firmware and boot loaders. Each `start` lasts until the machine restarts or turns off. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { expect, onTestFinished } from 'vitest';
import { debianRoot } from '../package/roots.js';
import { documentedScript } from '../support/manual.js';
import { needs } from '../support/needs.js';
import { MAIN, run } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';
import { runInVm } from '../support/vm.js';
import { FAT_MODULES } from './systems.js';

const SITE = { 'https://example.org/repo': '/run/host/site' };

/** `onConsole` gets all that the console has shown so far, and a function that types on it. */
async function emulate(program, args, { disk, share }, onConsole = () => {}) {
  // One processor: with two, emulation can run stale code while the kernel patches itself, and it panics at boot.
  const common = [
    '-accel',
    'tcg',
    '-m',
    '1G',
    '-nodefaults',
    '-nic',
    'none',
    '-display',
    'none',
    '-no-reboot',
    '-serial',
    'stdio',
  ];
  const devices = [
    '-drive',
    `file=${disk},cache=unsafe,if=virtio,format=raw`,
    '-virtfs',
    `local,path=${share},mount_tag=host,security_model=none`,
  ];
  const child = spawn(program, [...common, ...devices, ...args]);
  onTestFinished(() => child.kill('SIGKILL'));
  let shown = '';
  for (const stream of [child.stdout, child.stderr])
    stream.setEncoding('latin1').on('data', (text) => {
      shown += text;
      if (process.env.SHOW_CONSOLE) process.stdout.write(text);
      onConsole(shown, (keys) => child.stdin.write(keys));
    });
  expect((await once(child, 'close'))[0], shown).toBe(0);
  return shown;
}

function machineOf(share, start) {
  /** Starts the machine until a good version has run `script`. Returns its output, and the console of each boot before that. */
  return async (script, { failures = 0 } = {}) => {
    const output = join(share, 'output');
    rmSync(output, { force: true });
    writeFileSync(join(share, 'script'), `export PATH=/usr/bin:/usr/sbin\n${script}\n`);
    const consoles = [];
    while (!existsSync(output) && consoles.length <= failures) consoles.push(await start());
    expect([existsSync(output), consoles.length], consoles.join('\n\n').slice(-20_000)).toEqual([true, failures + 1]);
    expect(consoles.join('')).not.toMatch(/ordering cycle/i);
    return { lines: readFileSync(output, 'utf8').trim().split('\n'), failed: consoles.slice(0, -1) };
  };
}

/** An x86-64 machine with OVMF and systemd-boot, installed by the manual's commands. */
export async function efiMachine(context, { share }) {
  needs(context, 'sfdisk', 'mkfs.vfat', 'qemu-system-x86_64');
  const [disk, variables] = [join(scratch(), 'disk'), join(scratch(), 'variables')];
  run('truncate', '-s', '4G', disk);
  run('cp', '/usr/share/OVMF/OVMF_VARS.fd', variables);
  const install = documentedScript('booting', 'sfdisk', {
    ...SITE,
    '/dev/vda': '/dev/vdb',
    '/usr/lib/systemd/boot': `${debianRoot(context, 'systemd-x64')}/usr/lib/systemd/boot`,
    '--karg rw': '--karg "rw console=ttyS0 quiet mitigations=off" --karg panic=1',
  });
  const script = `cfstore() { "${process.execPath}" "${MAIN}" -q "$@"; }; unset TMPDIR; ln -s ${share} /run/host; cd ${share}\n${install}`;
  const modules = FAT_MODULES.flatMap((name) => ['--module', name]);
  await runInVm(context, ...modules, '--drive', `file=${disk},cache=unsafe,format=raw`, '6.12', 'bash', '-ec', script);
  const flash = (file, more = '') => ['-drive', `if=pflash,format=raw,file=${file}${more}`];
  const args = [
    '-machine',
    'q35',
    '-cpu',
    'Nehalem,+rdrand',
    ...flash('/usr/share/OVMF/OVMF_CODE.fd', ',readonly=on'),
    ...flash(variables),
  ];
  return machineOf(share, () => emulate('qemu-system-x86_64', args, { disk, share }));
}

const BOARD = ['-machine', 'virt', '-cpu', 'cortex-a53', '-bios', '/usr/lib/u-boot/qemu_arm64/u-boot.bin'];

export function writeBoardDeviceTree(path) {
  run('qemu-system-aarch64', ...BOARD, '-m', '1G', '-nodefaults', '-display', 'none', '-machine', `dumpdtb=${path}`);
}

/** What `saveenv` would write, were this U-Boot able to write to QEMU's flash: a CRC, and then 256 KiB of variables. */
function saveEnvironment(flash, variables) {
  const bytes = Buffer.alloc(256 * 1024);
  bytes.write(variables.join('\0'), 4, 'latin1');
  bytes.writeUInt32LE(crc32(bytes.subarray(4)));
  writeFileSync(flash, bytes, { flag: 'r+' });
}

/** An arm64 board with U-Boot. Its disk is put together here, as a build machine would, and U-Boot is set up as the manual says. */
export async function boardMachine(context, { share }, tree) {
  needs(context, 'sfdisk', 'mkfs.vfat', 'mcopy', 'qemu-system-aarch64');
  const work = scratch();
  const [disk, emptyDisk, flash] = ['disk', 'empty', 'flash'].map((name) => join(work, name));
  const [root, boot] = [directoryIn(work, 'root'), directoryIn(work, 'fat')];
  // The image's own cfstore, since this build may have no program for arm64.
  const cfstore = (...args) => run(process.execPath, `${tree}/usr/bin/cfstore`, '--repo', `${root}/composefs`, ...args);
  cfstore('init', '--verity', 'off');
  cfstore('remote', 'add', 'fleet', `${share}/site`, '--ed25519-key', `${share}/public.pem`);
  cfstore('pull', 'fleet', 'os/base');
  cfstore(
    'deploy',
    'os/base',
    '--boot',
    boot,
    '--loader',
    'extlinux',
    '--karg',
    'root=/dev/vda2 console=ttyAMA0 quiet mitigations=off panic=1',
  );
  run('sed', '-i', `s#${share}#/run/host#`, `${root}/composefs/cfstore/remotes/fleet.conf`);
  run(
    'bash',
    '-ec',
    `cd "$0"; truncate -s 2G disk; truncate -s 64M empty flash; printf 'start=1MiB, size=127MiB, type=c\\ntype=83\\n' | sfdisk --quiet disk
    mkfs.vfat -F 16 -s 8 --offset 2048 disk 130048; mcopy -s -i disk@@1M fat/* ::; mkfs.ext4 -q -b 4096 -E offset=134217728 -d root disk 1900M`,
    work,
  );

  const args = [...BOARD, '-drive', `if=pflash,index=1,format=raw,file=${flash}`];
  const settings = documentedScript('booting', 'bootcount', { 'mmc 0:1': 'virtio 0:1', saveenv: 'printenv' }, 'text');
  const lines = `setenv preboot virtio scan\nsetenv bootdelay 0\n${settings}poweroff`.split('\n');
  let typed = 0;
  // With an empty disk, U-Boot ends at its prompt.
  const session = await emulate('qemu-system-aarch64', args, { disk: emptyDisk, share }, (shown, type) => {
    if (shown.split('\n=> ').length - 1 > typed && typed < lines.length) type(`${lines[typed++]}\r`);
  });
  saveEnvironment(flash, session.split('=> printenv')[1].match(/^\w+=.*/gm));
  return machineOf(share, () => emulate('qemu-system-aarch64', args, { disk, share }));
}
