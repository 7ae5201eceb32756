import { resolve } from 'node:path';
import { shellWord } from '../text.js';
import { defaultRepositoryPath, type Repository } from './repository.js';

/** A cfstore command for someone to run on this repository. */
export function commandLine({ path }: Repository, words: readonly string[]): string {
  const repo = path === resolve(defaultRepositoryPath()) ? [] : ['--repo', path];
  return ['cfstore', ...repo, ...words].map((word) => (/^--[a-z\d-]+$/.test(word) ? word : shellWord(word))).join(' ');
}
