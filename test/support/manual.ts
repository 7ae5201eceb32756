import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { ROOT } from './run.js';

/** The one block of a page of the manual that contains `text`, with the test's own values for its examples. */
export function documentedScript(page, text, values = {}, kind = 'sh skip') {
  const blocks = [
    ...readFileSync(`${ROOT}docs/${page}.md`, 'utf8').matchAll(new RegExp(`^\`{3}${kind}\n(.*?)^\`{3}$`, 'gms')),
  ];
  const matching = blocks.filter(([, code]) => code.includes(text));
  expect(matching).toHaveLength(1);
  return Object.entries(values).reduce((script, [example, value]) => {
    expect(script).toContain(example);
    return script.replaceAll(example, value);
  }, matching[0][1]);
}
