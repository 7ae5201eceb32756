import { test } from 'vitest';
import { needs } from '../support/needs.js';
import { efiMachine } from './machines.js';
import { liveThroughUpdates } from './story.js';
import { bootableSystem } from './systems.js';

test('under OVMF and systemd-boot, a sealed system updates itself, and falls back by itself', {
  timeout: 2_400_000,
}, async (context) => {
  needs(context, 'root', 'depmod', 'busybox', 'x86_64-linux-gnu-gcc');
  const system = await bootableSystem(context, 'x64');
  await system.release(1);
  await liveThroughUpdates(await efiMachine(context, system), system, { isSealed: true, cutsPower: false });
});
