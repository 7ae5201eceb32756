/* What boot loaders and the kernel read. */
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { rethrowUnexpected } from '../../src/errors.js';
import { addArguments, argumentValue, splitArguments } from '../../src/formats/loader/command-line.js';
import { encodeCpio } from '../../src/formats/loader/cpio.js';
import {
  formatEntryName,
  formatLoaderEntry,
  parseEntryName,
  parseLoaderEntry,
} from '../../src/formats/loader/entry.js';
import { formatBootCount, formatSection, parseBootCount, withoutSection } from '../../src/formats/loader/extlinux.js';
import { damagedCopies } from '../support/damage.js';
import { needs } from '../support/needs.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const word = fc.stringMatching(/^[\w./:-]{1,12}$/).filter((text) => text !== '--');
const argument = fc.oneof(
  word,
  fc.tuple(word, word, word).map(([name, one, two]) => `${name}="${one} ${two}"`),
);
const entry = fc.record({
  title: fc.array(word).map((words) => words.join(' ')),
  sortKey: word,
  version: word,
  linux: word,
  initrds: fc.array(word),
  devicetree: fc.option(word),
  fdtdir: fc.option(word),
  options: fc.array(argument),
});
const [SAMPLE] = fc.sample(entry, { numRuns: 1, seed: 5 });

test('kernel arguments survive being joined, and those after -- belong to init', () => {
  fc.assert(
    fc.property(fc.array(argument), fc.constantFrom(' ', '\t', '  \n'), (all, gap) => {
      expect(splitArguments(gap + all.join(gap))).toEqual(all);
      const added = addArguments([...all, '--', 'a+b=init'], ['a+b="x y"']);
      expect(argumentValue(added, 'a+b')).toBe('x y');
    }),
  );
  expect(argumentValue(['log-buf_len=1', 'log_buf-len=2'], 'log_buf_len')).toBe('2');
  expect(splitArguments('a "b c')).toEqual(['a', '"b c']);
});

test('an entry and its name are read as they were written, however an editor has saved it since', () => {
  const counter = fc.option(fc.record({ left: fc.nat(99), done: fc.nat(99) }));
  const savings = fc.constantFrom(
    (text) => Buffer.from(text),
    (text) => Buffer.from(`\ufeff# note\r\n\r\n${text.replaceAll('\n', ' \r\n\t')}`),
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  );
  fc.assert(
    fc.property(entry, word, counter, savings, (written, name, count, save) => {
      expect(parseLoaderEntry(save(formatLoaderEntry(written)))).toEqual(written);
      expect(parseEntryName(formatEntryName(name, count))).toEqual({ name, counter: count });
    }),
  );
});

test('no title adds a line to an entry or to a menu', () => {
  const lines = (title) => {
    const titled = { ...SAMPLE, title: `x${title}` };
    return (formatLoaderEntry(titled) + formatSection('id', [{ name: 'a', entry: titled }], null)).split(
      /[\r\n\u2028\0]/,
    ).length;
  };
  const text = fc.string({ unit: fc.constantFrom('\n', '\r', '\0', '\u2028', 'linux /x') });
  fc.assert(fc.property(text, (title) => lines(title) === lines('')));
});

test('a damaged entry is read in part, or gives a typed error', () => {
  fc.assert(
    fc.property(damagedCopies(Buffer.from(formatLoaderEntry(SAMPLE))), (bytes) => {
      try {
        expect(Object.keys(parseLoaderEntry(bytes)).sort()).toEqual(Object.keys(SAMPLE).sort());
      } catch (error) {
        rethrowUnexpected(error);
      }
    }),
  );
});

test("taking our section out of extlinux.conf leaves the rest, another disk's section too, even if ours was cut short", () => {
  const lines = fc.array(word).map((words) => words.map((one) => `${one}\r\n`).join(''));
  const section = (id) => formatSection(id, [{ name: id, entry: SAMPLE }], null);
  fc.assert(
    fc.property(lines, lines, fc.integer({ min: 20, max: section('a').length }), (before, after, length) => {
      expect(withoutSection(before + section('a') + after + section('b'), 'a')).toBe(before + after + section('b'));
      expect(withoutSection(before + section('a').slice(0, length), 'a')).toBe(before);
    }),
  );
});

test("U-Boot's counter is read as it was written, and a damaged one is no counter or a whole one", () => {
  fc.assert(
    fc.property(
      fc.record({ entry: fc.stringMatching(/^\w{8}-\d$/), count: fc.nat(99), limit: fc.nat(99) }),
      (count) => {
        expect(parseBootCount(`${formatBootCount(count)}\0`)).toEqual(count);
      },
    ),
  );
  fc.assert(
    fc.property(damagedCopies(Buffer.from(formatBootCount({ entry: 'a-1', count: 1, limit: 3 }))), (bytes) => {
      const count = parseBootCount(bytes.toString('latin1'));
      return count === null || (Number.isInteger(count.count + count.limit) && /^[\w-]+$/.test(count.entry));
    }),
  );
});

test('`cpio` unpacks our archives, with their directories and modes', (context) => {
  needs(context, 'cpio');
  const path = fc
    .array(fc.stringMatching(/^d\w{0,4}$/), { maxLength: 3 })
    .chain((folders) => fc.stringMatching(/^f\w{0,4}$/).map((name) => [...folders, name].join('/')));
  const file = fc.record({ path, content: fc.uint8Array(), isProgram: fc.boolean() });
  fc.assert(
    fc.property(fc.uniqueArray(file, { selector: ({ path }) => path }), (files) => {
      const folder = scratch();
      writeFileSync(join(folder, 'archive'), encodeCpio(files));
      run('sh', '-ec', 'cd "$0"; cpio --quiet -i --no-preserve-owner <archive', folder);
      for (const { path, content, isProgram } of files)
        expect([readFileSync(join(folder, path)), statSync(join(folder, path)).mode & 0o777]).toEqual([
          Buffer.from(content),
          isProgram ? 0o755 : 0o644,
        ]);
    }),
    { numRuns: 20 },
  );
});
