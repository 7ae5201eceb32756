import { test } from 'vitest';
import { ADDON } from '../support/addon.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { ROOT, run } from '../support/run.js';
import { boardMachine, writeBoardDeviceTree } from './machines.js';
import { liveThroughUpdates } from './story.js';
import { bootableSystem } from './systems.js';

test('under U-Boot on arm64, a system updates itself, outlasts a power cut, and falls back by itself', {
  timeout: 2_400_000,
}, async (context) => {
  needs(context, 'root', 'depmod', 'busybox', 'cpio', 'aarch64-linux-gnu-gcc', 'qemu-system-aarch64');
  const mount = '[Unit]\nBefore=local-fs.target\n[Mount]\nWhat=/dev/vda1\nWhere=/boot\nOptions=rw\n';
  const tree = writeTree({
    'usr/lib/systemd/system/boot.mount': mount,
    'usr/lib/systemd/system/local-fs.target.d/boot.conf': '[Unit]\nRequires=boot.mount\n',
  });
  const system = await bootableSystem(context, 'arm64', tree);
  run('cp', ROOT + ADDON, `${tree}/usr/lib/cfstore/${ADDON}`);
  writeBoardDeviceTree(`${system.kernelFolder}/devicetree`);
  await system.release(1);
  await liveThroughUpdates(await boardMachine(context, system, tree), system, { isSealed: false, cutsPower: true });
});
