import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packageWithoutAddon } from '../support/addon.js';
import { ROOT, run } from '../support/run.js';

/** Values as Node sees them, and types as the declarations give them. */
async function surfaceOf(entry) {
  const module = await import(`${ROOT}dist/${entry}.js`);
  const values = Object.entries(module).flatMap(([name, value]) =>
    typeof value === 'function' ? name : Object.keys(value).map((member) => `${name}.${member}`),
  );
  const lists = readFileSync(`${ROOT}dist/${entry}.d.ts`, 'utf8').matchAll(/\{([^}]*)\} from/g);
  const names = [...lists].flatMap(([, list]) => list.match(/\w+(?=\s*(,|$))/g));
  return [
    ...values.sort(),
    ...names
      .filter((name) => !(name in module))
      .sort()
      .map((name) => `type ${name}`),
  ];
}

test.each([
  ['index', 'cfstore.txt'],
  ['formats/index', 'formats.txt'],
])('the exports of %s are those of %s, and docs/library.md has each value', async (entry, list) => {
  const surface = await surfaceOf(entry);
  await expect(`${surface.join('\n')}\n`).toMatchFileSnapshot(list);
  const page = readFileSync(`${ROOT}docs/library.md`, 'utf8');
  expect(surface.filter((name) => /^\w+$/.test(name) && !new RegExp(`\`${name}\\b`).test(page))).toEqual([]);
});

test('of the formats, only splitstreams need the addon', () => {
  const script = `
    const formats = await import('${packageWithoutAddon()}/dist/formats/index.js');
    const image = formats.writeImage(formats.parseDump(Buffer.from('/ 4096 40755 2 0 0 0 0.0 - - -\\n')), 1);
    const bytes = formats.encodeObjectMap(new Map([['01'.repeat(32), { data: image, digest: null }]]), 'sha256');
    const merged = formats.mergeObjectMaps([new formats.ObjectMap(bytes, 'sha256')], 'sha256');
    console.log([...formats.readImage(image)].length, formats.imageObjects(image, 'sha256'), merged.equals(bytes));
    try { formats.inlineBody(image); } catch (error) { console.log(error.code); }`;
  expect(run(process.execPath, '--input-type=module', '-e', script)).toMatch(/^1 .* true\nUNSUPPORTED$/);
});
