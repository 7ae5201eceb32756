import { expect } from 'vitest';
import { CFSCTL } from './peers.js';
import { start } from './run.js';

/** The output of the real cfsctl, which must succeed. */
export async function cfsctl(repository, ...args) {
  const { status, stdout, stderr } = await start(CFSCTL, ['--repo', repository.path ?? repository, ...args]).done;
  expect(status, `cfsctl ${args.join(' ')}: ${stdout}${stderr}`).toBe(0);
  return stdout.trim();
}
