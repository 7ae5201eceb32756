/* Help, the man page and completion. These walk the command definitions, so they cover any new command. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { complete } from '../../src/cli/completion/candidates.js';
import { Context } from '../../src/cli/context.js';
import { allCommands, examplesOf } from '../../src/cli/help.js';
import { createProgram } from '../../src/cli/program.js';
import { needs } from '../support/needs.js';
import { cfstore, ROOT, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const newProgram = () => createProgram(new Context(new AbortController().signal));
const wordsOf = (command) => (command.parent ? [...wordsOf(command.parent), command.name()] : []);
const commands = allCommands(newProgram()).map((command) => [wordsOf(command).join(' '), command]);
const leaves = commands.filter(([, command]) => command.commands.length === 0);

/** The command that a line would run, having parsed all of it. */
async function parse(line) {
  const words = line.split(/ [|<>] /)[0].match(/'[^']*'|"[^"]*"|\S+/g);
  const program = newProgram();
  let chosen = null;
  for (const command of allCommands(program).filter(({ commands }) => commands.length === 0)) {
    command.action(() => {
      chosen = wordsOf(command).join(' ');
    });
  }
  await program.parseAsync(
    words.slice(1).map((word) => word.replace(/^['"]|['"]$/g, '')),
    { from: 'user' },
  );
  return chosen;
}

test.each(commands)('the help of "cfstore %s" has examples, which parse as that command', async (name, command) => {
  const lines = examplesOf(command);
  expect(lines.length).toBeGreaterThan(0);
  for (const line of lines) expect(await parse(line), line).toMatch(new RegExp(`^${name}`));
});

test('the built command prints its examples', async () => {
  expect(await cfstore(null, 'cat', '--help')).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/\nExample:\n {2}cfstore cat os\/base \/etc\/os-release\n$/),
  });
});

test.each([
  ['chekout', /Did you mean checkout/],
  ['remote lst', /Did you mean list/],
  ['ls --recusive os', /Did you mean --recursive/],
  ['pull --heder=Authorization:s3cret', /^(?!.*s3cret).*unknown option '--heder'/s],
  ['refs --jsno', /Did you mean --json/],
  ['help chekout', /Did you mean "checkout"/],
  ['completion bsh', /bash, zsh, fish/],
])('"cfstore %s" gets a suggestion', async (line, message) => {
  expect(await cfstore(scratch(), ...line.split(' '))).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});

test('the man page has every command and option, and groff finds no fault in it', async (context) => {
  needs(context, 'groff');
  const page = join(scratch(), 'cfstore.1');
  writeFileSync(page, (await cfstore(null, 'man')).stdout);
  expect(readFileSync(`${ROOT}dist/cfstore.1`, 'utf8')).toBe(readFileSync(page, 'utf8'));
  const { stdout, stderr } = await start('groff', ['-man', '-ww', '-Tascii', '-P-cbou', '-rLL=200n', page]).done;
  expect(stderr).toBe('');
  const sections = stdout.split(/^ {3}(?=cfstore )/m);
  for (const [name, command] of leaves) {
    const section = sections.find((text) => text.startsWith(`cfstore ${name} `));
    for (const text of [...command.options.map(({ flags }) => flags), ...examplesOf(command)])
      expect(section, name).toContain(text);
  }
});

test('completion offers every command and option', async () => {
  const offered = async (...words) => (await complete(newProgram(), words)).candidates.map(([text]) => text);
  for (const [name, command] of commands.slice(1)) {
    expect(await offered(...wordsOf(command.parent), '')).toContain(command.name());
    const flags = [...command.options.map(({ long }) => long), '--json', '--help'];
    expect(await offered(...wordsOf(command), '--'), name).toEqual(expect.arrayContaining(flags));
  }
  expect(await offered('_')).toEqual([]);
  expect(await offered('--repo', '/nonexistent', 'show', '')).toEqual([]);
});

test('the manual mentions every command', () => {
  const pages = readdirSync(`${ROOT}docs`).filter((name) => name.endsWith('.md'));
  const page = pages.map((name) => readFileSync(`${ROOT}docs/${name}`, 'utf8')).join('');
  const absent = commands.filter(([name, { parent }]) => parent && !new RegExp(`(\`|cfstore )${name}\\b`).test(page));
  expect(absent.map(([name]) => name)).toEqual([]);
});
