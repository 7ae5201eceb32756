import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ADDON, compileAddon, packageWithoutAddon } from '../support/addon.js';
import { someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { edited } from '../support/publisher.js';
import { ROOT, run, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';

const SANITIZERS = [
  { sanitizer: 'address,undefined', runtime: 'libasan.so' },
  { sanitizer: 'thread', runtime: 'libtsan.so' },
];

test.for(SANITIZERS)(
  'workers that end at any moment harm nothing, under -fsanitize=$sanitizer',
  { timeout: 600_000 },
  async ({ sanitizer, runtime }, context) => {
    needs(context, 'gcc', 'ostree', 'setarch');
    const [source, copy, files] = [
      ostreeRepository(),
      packageWithoutAddon(),
      { ...someFiles('f', 100), ...someFiles('large', 2, 300_000) },
    ];
    source.commit('os', writeTree({ ...files, zeros: Buffer.alloc(8_000_000) }));
    source.commit(
      'next',
      writeTree({ ...files, large0: edited(files.large0, 1), more: Buffer.alloc(2_000_000, 'more') }),
    );
    source.ostree('static-delta', 'generate', '--empty', 'os');
    source.ostree('summary', '-u');
    compileAddon(join(copy, ADDON), ['-g', '-O1', `-fsanitize=${sanitizer}`, '-fno-sanitize-recover=all']);

    const env = {
      ...process.env,
      ASAN_OPTIONS: 'detect_leaks=0',
      // Node's own code was not built for it, and so seems to race.
      TSAN_OPTIONS: 'ignore_noninstrumented_modules=1 report_signal_unsafe=0',
    };
    const count = process.env.ROUNDS ?? '24';
    const script = [
      `${ROOT}test/native/workers.mjs`,
      `${copy}/dist/index.js`,
      (await serve(source.path)).url,
      scratch(),
      process.env.SEED ?? '1',
      count,
    ];
    const preload = `LD_PRELOAD=${run('gcc', `-print-file-name=${runtime}`)}`;
    const { status, stdout, stderr } = await start('setarch', ['-R', 'env', preload, process.execPath, ...script], {
      env,
    }).done;
    expect(status, stderr.slice(0, 9000)).toBe(0);
    const { ended, finished } = JSON.parse(stdout);
    expect([ended > 0, finished > 0, ended + finished]).toEqual([true, true, Number(count)]);
  },
);
