import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { writeTree } from '../support/ostree.js';
import { ROOT, start } from '../support/run.js';

const LAYERS = [
  'options',
  'native',
  'formats',
  'store',
  'image',
  'remote',
  'pull',
  'mount',
  'boot',
  'commit',
  'publish',
  'api',
  'cli',
];

test('the linter refuses exactly the imports that go against the order of the folders', async () => {
  const { overrides } = JSON.parse(readFileSync(`${ROOT}biome.json`, 'utf8'));
  const files = { 'biome.json': JSON.stringify({ overrides }) };
  const wrong = [];
  const add = (path, specifier, isWrong) => {
    files[path] = `import '${specifier}';\n`;
    if (isWrong) wrong.push(path);
  };
  for (const [position, from] of LAYERS.entries()) {
    for (const [other, to] of LAYERS.entries()) add(`src/${from}/deep/${to}.ts`, `../../${to}/x.js`, other > position);
    add(`src/${from}/api.ts`, '../index.js', from !== 'cli');
    add(`src/${from}/shared.ts`, '../errors.js', false);
    add(`src/${from}.ts`, `./${from}/x.js`, true);
  }
  const { stdout } = await start(
    `${ROOT}node_modules/.bin/biome`,
    ['lint', '--reporter=github', '--max-diagnostics=none'],
    { cwd: writeTree(files) },
  ).done;
  expect(Array.from(stdout.matchAll(/noRestrictedImports,file=.*?(src\/[^,]+)/g), ([, path]) => path).sort()).toEqual(
    wrong.sort(),
  );
});
