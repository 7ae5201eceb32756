import fc from 'fast-check';
import { expect, test } from 'vitest';
import { renderBar } from '../../src/cli/reporter.js';
import { table } from '../../src/cli/table.js';
import { displayWidth, fold } from '../../src/cli/terminal.js';
import { pull } from '../../src/index.js';
import { showName } from '../../src/text.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { cfstore, MAIN, start } from '../support/run.js';
import { newRepository } from '../support/scratch.js';

test('tables align by what a terminal shows', () => {
  expect(
    table(
      [
        ['日本', '1'],
        ['e\u0301', '22'],
        ['abc', '333'],
      ],
      [1],
      80,
    ),
  ).toEqual(['日本    1', 'e\u0301      22', 'abc   333']);
});

test('a table that is too wide abbreviates ids, then wraps, then stacks', () => {
  const id = 'ab'.repeat(32);
  expect(table([['os/base', id]], [], 80)).toEqual([`os/base  ${id}`]);
  expect(table([['os/base', id]], [], 40)).toEqual(['os/base  abababababab…']);
  expect(table([['reason', 'the delta is smaller than the objects']], [], 30)).toEqual([
    'reason  the delta is smaller',
    '        than the objects',
  ]);
  expect(
    table(
      [
        ['ref', 'total'],
        ['fedora/42/x86_64/iot', '1.0 GB'],
      ],
      [1],
      24,
    ),
  ).toEqual(['ref                total', 'fedora/42/x86_64/iot', '                  1.0 GB']);
});

test('any table fits, and loses no text', () => {
  const cell = fc.string({ unit: fc.constantFrom('x', 'y', ' ', '日'), maxLength: 50, size: 'max' });
  const rows = fc.array(fc.array(cell, { minLength: 1, maxLength: 4 }), { maxLength: 5 });
  const ink = (texts) => texts.join('').replaceAll(' ', '');
  const property = fc.property(rows, fc.integer({ min: 10, max: 100 }), (given, columns) => {
    const lines = table(given, [1], columns);
    expect(Math.max(0, ...lines.map(displayWidth))).toBeLessThanOrEqual(columns);
    expect(ink(lines)).toBe(ink(given.flat().map(showName)));
  });
  fc.assert(property, { numRuns: 500 });
});

test('a sentence breaks between words, and never inside an id or before a unit', () => {
  expect(fold('fetched 4 files (13.4 kB), 14.0 s', 22)).toBe('fetched 4 files\n  (13.4 kB), 14.0 s');
  expect(fold(`at ${'a'.repeat(64)}`, 40)).toBe(`at\n  ${'a'.repeat(64)}`);
});

test('the bar fits any width, and keeps its own as the counts grow', () => {
  const event = { subject: 'fedora/42/x86_64/silverblue', unit: 'files', done: 5000, total: 20_000, bytes: 123e6 };
  for (const subject of [event.subject, '日本語'.repeat(9), 'a'])
    for (let columns = 1; columns < 130; columns++)
      expect(displayWidth(renderBar({ ...event, subject }, columns))).toBeLessThan(columns);
  expect(renderBar(event, 80)).toBe('fedora/42/x86_64/silverblue [#####---------------] 5,000/20,000 files, 123 MB');
  expect(renderBar({ ...event, done: 1, bytes: 9 }, 80).indexOf(']')).toBe(renderBar(event, 80).indexOf(']'));
  expect(renderBar(event, 40)).toBe('…_64/silverblue [##------]  25%  123 MB');
});

test('--progress json makes every line of stderr an event, and none leaves only messages', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('os', someFiles('f', 3));
  const eventsOf = ({ stderr }) =>
    stderr
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line));
  const result = await cfstore(repository, '--json', '--progress', 'json', 'pull', forge.path, commit);
  expect(JSON.parse(result.stdout).changed).toBe(true);
  expect(eventsOf(result)).toContainEqual(
    expect.objectContaining({ type: 'progress', unit: 'files', done: 3, total: 3 }),
  );
  expect(eventsOf(result).at(-1)).toEqual({ type: 'notice', message: expect.stringMatching(/no ref keeps/) });
  expect(eventsOf(await cfstore(repository, '-v', '--progress=json', 'show', 'nope'))).toMatchObject([
    { type: 'error', code: 'NOT_FOUND', trace: expect.any(Array) },
  ]);
  expect((await cfstore(await newRepository(), '--progress=none', 'pull', forge.path, commit)).stderr).toMatch(
    /^no ref keeps .*\n$/,
  );
});

test('colour is for terminals, unless NO_COLOR is set', async (context) => {
  needs(context, 'script');
  const [forge, repository] = [new Forge(), await newRepository()];
  forge.commit('os', { a: 'a' }, { parent: forge.commit(null, {}) });
  await pull(repository, forge.path, ['os'], { depth: 1 });
  const command = `node '${MAIN}' --repo '${repository.path}' -q diff os`;
  const shown = async (env) =>
    (
      await start('script', ['-qec', command, '/dev/null'], { env: { PATH: process.env.PATH, TERM: 'xterm', ...env } })
        .done
    ).stdout;
  expect(await shown({})).toBe('\x1b[32mA\x1b[0m    /a\r\n');
  for (const env of [{ NO_COLOR: '1' }, { TERM: 'dumb' }]) expect(await shown(env)).toBe('A    /a\r\n');
  expect((await cfstore(repository, 'diff', 'os')).stdout).toBe('A    /a\n');
});

test('a closed pipe ends a command quietly, as SIGPIPE would', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const file = forge.file(noise(1, 2 ** 21));
  const names = Array.from({ length: 9000 }, (_, index) => [`${index}`.padEnd(50, '-'), file]);
  forge.commit('os', forge.dirtree([...names, ['big', file]]), { parent: forge.commit(null, {}) });
  await pull(repository, forge.path, ['os'], { depth: 1 });
  for (const args of ['dump os', 'ls -lR os', '--json ls os', 'cat os big', 'diff os']) {
    const script = `node "$0" --repo "$1" ${args} | head -c 1 | wc -c`;
    const result = await start('bash', ['-o', 'pipefail', '-c', script, MAIN, repository.path]).done;
    expect(result, args).toMatchObject({ status: 141, stdout: '1\n', stderr: '' });
  }
});
