import { expect, test } from 'vitest';
import { compileAddon } from '../support/addon.js';
import { needs } from '../support/needs.js';
import { ROOT, run, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test('the C that reads deltas and objects survives damaged input under AddressSanitizer', {
  timeout: 300_000,
}, async (context) => {
  needs(context, 'gcc', 'xz');
  const folder = scratch();
  compileAddon(`${folder}/shims.node`, ['-g', '-O1', '-fsanitize=address,undefined', '-fno-sanitize-recover=all']);

  const env = { ...process.env, LD_PRELOAD: run('gcc', '-print-file-name=libasan.so'), ASAN_OPTIONS: 'detect_leaks=0' };
  const args = [`${ROOT}test/native/fuzz.mjs`, `${folder}/shims.node`, folder, process.env.SEED ?? '1'];
  const { status, stdout, stderr } = await start(process.execPath, args, { env }).done;
  expect(status, stderr).toBe(0);
  // Each decoder must have both refused and accepted a fair share.
  for (const count of Object.values(JSON.parse(stdout)).flat()) expect(count).toBeGreaterThan(100);
});
