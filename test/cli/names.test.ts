/* How names and odd values are shown. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { table } from '../../src/cli/table.js';
import { decodeName } from '../../src/formats/bytes.js';
import { pull } from '../../src/index.js';
import { printable, showName } from '../../src/text.js';
import { Forge } from '../support/forge.js';
import { cfstore } from '../support/run.js';
import { newRepository } from '../support/scratch.js';

const unescaped = (shown) =>
  shown.replace(/\\(?:x([01][\da-f]|7f)|u([\da-f]{4}))/g, (_, byte, unit) =>
    String.fromCharCode(Number.parseInt(byte ?? unit, 16)),
  );

test('a name can be read back from what is shown, which has nothing that a terminal acts on', () => {
  const unit = fc.constantFrom(
    '\\',
    'x',
    'u',
    '0a',
    '00',
    '5c',
    '7f',
    '2d',
    ' ',
    '\n',
    '\x7f',
    '\x9b',
    '\u202e',
    '\u200b',
    '\udcff',
    'é',
  );
  fc.assert(
    fc.property(fc.string({ unit }), (name) => {
      const shown = showName(name);
      expect([unescaped(shown), printable(shown), shown.trimEnd()]).toEqual([name, shown, shown]);
    }),
    { numRuns: 3000 },
  );
  expect(['\xff', '\xfe', '\xc3\xa9'].map((bytes) => showName(decodeName(bytes)))).toEqual(['\\udcff', '\\udcfe', 'é']);
});

test.for([
  'system-systemd\\x2dcryptsetup.slice',
  'media-my\\x20Stra\\xc3\\x9fe\\x5c.mount',
  'C:\\users',
  'a b',
  '日本',
  '👩‍💻',
])('the ordinary name %s is shown as it is', (name) => expect(showName(name)).toBe(name));

test('no two entries print alike in ls, diff or why', async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const [file, link] = [forge.file('x'.repeat(99)), (target) => forge.file('', { mode: 0o120777, target })];
  const names = ['a', 'a\n', 'a ', 'a\\x0a'].map((name) => [name, file]);
  forge.commit('empty', {});
  forge.commit('os', forge.dirtree([...names, ['l', link('m -> n')], ['l -> m', link('n')]]));
  await pull(repository, forge.path, ['os', 'empty']);
  for (const [args, count] of [
    ['ls -l os', 7],
    ['diff empty os', 6],
    [`why ${file}`, 4],
  ]) {
    const { stdout } = await cfstore(repository, ...args.split(' '));
    expect(
      new Set(
        stdout
          .trim()
          .split('\n')
          .map((line) => line.trimEnd()),
      ).size,
      stdout,
    ).toBe(count);
  }
});

test.for([Infinity, 40])('a row with an enormous cell leaves the others as they would be (%d columns)', (columns) => {
  const [first, last] = [
    ['os', '1.0', 'good'],
    ['other', '2', 'good too'],
  ];
  const lines = table([first, ['odd', 'v'.repeat(500), 'good'], last], [], columns);
  expect([lines[0], lines.at(-1)]).toEqual(table([first, last], [], columns));
  expect(lines.join('').replace(/[^v]/g, '')).toHaveLength(500);
});

test.for(['\u200c', '\u200d', '\u034f', '\ufe0f', '\u3164', '\u{e0041}', '\u00a0'])(
  'what cannot be seen is shown as an escape (%#)',
  (character) => {
    expect(showName(`x${character}y`)).toMatch(/^x(\\u\w{4})+y$/);
  },
);
