/* Guests run the built library under another kernel, and print what they saw for a test to judge. */
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync } from 'node:fs';

export const REF = 'fixture/x86_64/stable';

export function newDirectory() {
  return mkdtempSync(`${process.env.TMPDIR}/guest-`);
}

/** Each object's name, with what the real `fsverity` tool measures. */
export function measureObjects({ path }) {
  const files = readdirSync(`${path}/objects`, { recursive: true }).filter((name) => name.includes('/'));
  const lines = execFileSync('fsverity', ['measure', ...files], {
    cwd: `${path}/objects`,
    encoding: 'utf8',
    stdio: 'pipe',
  });
  return lines
    .trim()
    .split('\n')
    .map((line) => line.replace('/', '').split(' '));
}

export async function failureOf(attempt) {
  try {
    await attempt();
    return null;
  } catch (error) {
    return { code: error.code, message: error.message };
  }
}
