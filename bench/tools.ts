/* The same jobs, as each tool spells them. */
import { join } from 'node:path';
import type { Command } from './measure.js';
import { ROOT } from './setup.js';

export type Route = 'objects' | 'delta';

export interface Tool {
  name: string;
  create(repository: string, url: string): Command[];
  /** `target` is `REF` or `REF@COMMIT`. */
  pull(repository: string, url: string, target: string, route?: Route): Command;
  fsck(repository: string): Command;
  untag(repository: string, ref: string): Command;
  gc(repository: string): Command;
  /** Adds a delta to an archive repository. */
  compile(archive: string, from: string, to: string): Command;
}

export const CFSTORE: Command = [process.execPath, join(ROOT, 'dist/bin/cfstore.cjs'), '-q'];

export function cfstore(): Tool {
  const command = (repository: string, ...args: string[]): Command => [...CFSTORE, '--repo', repository, ...args];
  return {
    name: 'cfstore',
    create: (repository: string): Command[] => [command(repository, 'init')],
    pull: (repository: string, url: string, target: string, route: Route = 'objects'): Command =>
      command(repository, 'pull', '--no-verify', ...(route === 'objects' ? ['--no-deltas'] : []), url, target),
    fsck: (repository: string): Command => command(repository, 'fsck'),
    untag: (repository: string, ref: string): Command => command(repository, 'untag', ref),
    gc: (repository: string): Command => command(repository, 'gc'),
    compile: (archive: string, from: string, to: string): Command => [
      ...CFSTORE,
      'delta',
      'generate',
      `--dest=${archive}`,
      `--from=${from}`,
      `--to=${to}`,
    ],
  };
}

/** A `bare` repository with the default fsync, as on a deployed system. */
export function libostree(program: string): Tool {
  const command = (repository: string, ...args: string[]): Command => [program, `--repo=${repository}`, ...args];
  return {
    name: 'libostree',
    create: (repository: string, url: string): Command[] => [
      command(repository, 'init', '--mode=bare'),
      command(repository, 'remote', 'add', '--no-gpg-verify', 'origin', url),
    ],
    pull: (repository: string, _: string, target: string, route: Route = 'objects'): Command =>
      command(repository, 'pull', ...(route === 'objects' ? ['--disable-static-deltas'] : []), 'origin', target),
    fsck: (repository: string): Command => command(repository, 'fsck', '--quiet'),
    untag: (repository: string, ref: string): Command => command(repository, 'refs', '--delete', `origin:${ref}`),
    gc: (repository: string): Command => command(repository, 'prune', '--refs-only'),
    compile: (archive: string, from: string, to: string): Command =>
      command(archive, 'static-delta', 'generate', `--from=${from}`, `--to=${to}`),
  };
}
