import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { initRepository } from '../../src/index.js';

/** An empty directory that lasts as long as the test. Clean-ups registered later run before its removal. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), 'cfstore-test-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

export function directoryIn(parent, name) {
  mkdirSync(join(parent, name), { recursive: true });
  return join(parent, name);
}

/** Unsealed, so that tests can damage its objects. */
export async function newRepository(options = {}) {
  return (await initRepository(join(scratch(), 'repo'), { verity: 'off', ...options })).repository;
}
