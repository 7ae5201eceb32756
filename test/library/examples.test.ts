/* Runs the `sh`, `ts` and `console checked` blocks of README.md and docs/*.md. CONTRIBUTING.md has the convention. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { systemdMachine } from '../support/container.js';
import { documentedScript } from '../support/manual.js';
import { needs } from '../support/needs.js';
import { ROOT, start } from '../support/run.js';
import { serve } from '../support/serve.js';
import { scriptOf, withoutVariables } from '../support/transcript.js';
import { ordinaryUser } from '../support/user.js';

function blocksOf(page) {
  const text = readFileSync(ROOT + page, 'utf8');
  return [...text.matchAll(/^( *)```(\w*)(.*)\n([\s\S]*?)^\1```$/gm)]
    .map(({ 2: language, 3: info, 4: code, index }) => ({
      language,
      marks: info.split(' ').filter(Boolean),
      code,
      line: text.slice(0, index).split('\n').length,
    }))
    .filter(({ language, marks }) =>
      language === 'console' ? marks.includes('checked') : ['sh', 'ts'].includes(language) && !marks.includes('skip'),
    );
}

const pages = ['README.md', ...readdirSync(`${ROOT}docs`).map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith('.md') && blocksOf(page).length > 0,
);

/** With the manual's tsconfig.json, against the declarations that the package ships. */
async function compile(home, blocks) {
  if (blocks.length === 0) return;
  for (const { line, code } of blocks) writeFileSync(join(home, `line-${line}.mts`), code);
  writeFileSync(join(home, 'tsconfig.json'), documentedScript('library', 'compilerOptions', {}, 'json'));
  const options = ['--typeRoots', `${ROOT}node_modules/@types`];
  expect(await start(`${ROOT}node_modules/.bin/tsc`, options, { cwd: home }).done).toMatchObject({
    status: 0,
    stdout: '',
  });
}

test('the pages with examples are found', () => {
  expect(pages).toEqual(expect.arrayContaining(['README.md', 'docs/commands.md', 'docs/library.md']));
});

test.for(pages)('the examples of %s run as written', { timeout: 600_000 }, async (page, context) => {
  const user = ordinaryUser({ SERVER: (await serve(`${ROOT}testdata/demo/repo`)).url });
  const blocks = blocksOf(page);
  await compile(
    user.home,
    blocks.filter(({ language }) => language === 'ts'),
  );
  const machine = blocks.some(({ marks }) => marks.includes('machine')) ? systemdMachine(context, user) : null;
  for (const { language, marks, code, line } of blocks) {
    const asRoot = marks.includes('root');
    needs(context, ...marks.filter((mark) => !['machine', 'checked'].includes(mark)), ...(asRoot ? ['mount'] : []));
    const script = { sh: code, console: scriptOf(code), ts: `node line-${line}.mjs` }[language];
    const { status, stdout, stderr } = await (marks.includes('machine') ? machine.sh : asRoot ? user.asRoot : user.sh)(
      script,
    );
    expect(status, `${page}:${line}\n${stdout}${stderr}`).toBe(0);
    if (language === 'console')
      expect
        .soft(withoutVariables(stdout.replaceAll(user.home, '/home/me')), `${page}:${line}\n${stdout}`)
        .toBe(withoutVariables(code));
  }
});
