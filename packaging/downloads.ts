/* Large packages from npm's registry that only packaging and its tests need, and so are not in package.json. */
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { run } from './tools.js';

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'cfstore', 'downloads');

/** A folder that is kept between runs. `make` gets an empty folder, and returns the one within it that is to be kept. */
export function cached(name: string, make: (work: string) => string): string {
  const folder = join(CACHE, name);
  if (existsSync(folder)) return folder;
  mkdirSync(CACHE, { recursive: true });
  const work = mkdtempSync(`${folder}.`);
  try {
    renameSync(make(work), folder);
  } catch (error) {
    // Another process may have made it meanwhile.
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return folder;
}

/** The files of `NAME@VERSION`. With `sha512`, in base64 as the registry gives it, its tarball must have that hash. */
export function npmPackage(specifier: string, sha512?: string): string {
  return cached(sha512 ? `${specifier}-checked` : specifier, (work) => {
    run('npm', ['pack', specifier], { cwd: work });
    const tarball = join(work, ...readdirSync(work));
    if (sha512 && createHash('sha512').update(readFileSync(tarball)).digest('base64') !== sha512)
      throw new Error(`${specifier} does not have the expected hash`);
    run('tar', ['--no-same-owner', '-xf', tarball], { cwd: work });
    return join(work, 'package');
  });
}
