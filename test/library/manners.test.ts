import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ROOT, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';

test('the library prints nothing, and leaves nothing that keeps the process alive', async () => {
  const [server, stalled, work] = [
    await serve(`${ROOT}testdata/demo/repo`),
    await serve(`${ROOT}testdata/demo/repo`),
    scratch(),
  ];
  // All files but the first never come.
  let files = 0;
  stalled.intercept = (path) => path.endsWith('.filez') && files++ > 0;
  const result = await start(process.execPath, [`${ROOT}test/library/host.mjs`, server.url, stalled.url, work]).done;
  expect(result).toMatchObject({ status: 0, stdout: '', stderr: '' });
  const { alive, ...findings } = JSON.parse(readFileSync(`${work}/findings`, 'utf8'));
  expect(findings).toEqual({ outcomes: ['aborted', 'NOT_FOUND', 'USAGE', 'succeeded'], added: [], exitCode: null });
  // Node opens its own standard streams as pipes.
  expect(alive.filter((kind) => kind !== 'PipeWrap')).toEqual([]);
});

test('only the command line mentions the console, the standard streams or exiting', () => {
  const sources = readdirSync(`${ROOT}src`, { recursive: true }).filter((path) => path.endsWith('.ts'));
  const talkers = sources.filter((path) =>
    /\bconsole\.|process\.(std|exit|on\b|once\b|emitWarning)/.test(readFileSync(`${ROOT}src/${path}`, 'utf8')),
  );
  expect(talkers).toContain('cli/main.ts');
  expect(talkers.filter((path) => !path.startsWith('cli/'))).toEqual([]);
});
