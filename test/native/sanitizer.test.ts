import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { ROOT, run, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test('the C that reads deltas and objects survives damaged input under AddressSanitizer', {
  timeout: 300_000,
}, async (context) => {
  needs(context, 'gcc', 'xz');
  const [folder, shims] = [scratch(), `${ROOT}native-shims`];
  const headers = `${/"nodedir": "(.*)"/.exec(readFileSync(`${shims}/build/config.gypi`, 'utf8'))[1]}/include/node`;
  const sources = readdirSync(shims).flatMap((name) => (name.endsWith('.c') ? join(shims, name) : []));
  const flags = [
    '-g',
    '-O1',
    '-fsanitize=address,undefined',
    '-fno-sanitize-recover=all',
    '-D_GNU_SOURCE',
    '-D_FILE_OFFSET_BITS=64',
  ];
  run('gcc', ...flags, '-shared', '-fPIC', `-I${headers}`, '-o', `${folder}/shims.node`, ...sources, '-ldl');

  const env = { ...process.env, LD_PRELOAD: run('gcc', '-print-file-name=libasan.so'), ASAN_OPTIONS: 'detect_leaks=0' };
  const args = [`${ROOT}test/native/fuzz.mjs`, `${folder}/shims.node`, folder, process.env.SEED ?? '1'];
  const { status, stdout, stderr } = await start(process.execPath, args, { env }).done;
  expect(status, stderr).toBe(0);
  // Each decoder must have both refused and accepted a fair share.
  for (const count of Object.values(JSON.parse(stdout)).flat()) expect(count).toBeGreaterThan(100);
});
