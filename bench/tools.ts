/* The same jobs, as each tool spells them. */
import { join } from 'node:path';
import type { Command } from './measure.js';
import { ROOT, SINGLE_FILE } from './setup.js';

export type Route = 'objects' | 'delta';

export interface PullStep {
  url: string;
  /** `REF` or `REF@COMMIT`. */
  target: string;
  route?: Route;
  caFile?: string;
  /** A stored ref that has many of its files. Only cfsctl needs to be told. */
  base?: string;
}

/** Null is for a job that the tool does not have. */
export interface Tool {
  name: 'cfstore' | 'libostree' | 'cfsctl';
  create(repository: string, step: PullStep): Command[];
  pull(repository: string, step: PullStep): Command;
  /** Builds the image of a ref, for the tool whose pull does not. */
  image(repository: string, ref: string): Command | null;
  /** Checks OSTree checksums. */
  fsck(repository: string): Command | null;
  /** Checks only fs-verity digests and links. libostree has nothing less than its `fsck`, which is then the unit. */
  quickFsck(repository: string): Command;
  untag(repository: string, ref: string): Command;
  gc(repository: string): Command;
  /** Adds a delta to an archive repository. */
  compile(archive: string, from: string, to: string): Command | null;
}

export const CFSTORE: Command = [SINGLE_FILE, '-q'];
/** As npm installs it, with this machine's Node. */
export const NPM_FORM: Command = [process.execPath, join(ROOT, 'dist/bin/cfstore.cjs'), '-q'];

export function cfstore(form: Command = CFSTORE): Tool {
  const command = (repository: string, ...args: string[]): Command => [...form, '--repo', repository, ...args];
  return {
    name: 'cfstore',
    create: (repository) => [command(repository, 'init')],
    pull: (repository, { url, target, route = 'objects', caFile }) =>
      command(
        repository,
        'pull',
        '--no-verify',
        ...(caFile ? ['--ca-file', caFile] : []),
        ...(route === 'objects' ? ['--no-deltas'] : []),
        url,
        target,
      ),
    image: () => null,
    fsck: (repository) => command(repository, 'fsck'),
    quickFsck: (repository) => command(repository, 'fsck', '--quick'),
    untag: (repository, ref) => command(repository, 'untag', ref),
    gc: (repository) => command(repository, 'gc'),
    compile: (archive, from, to) => [...form, 'delta', 'generate', `--dest=${archive}`, `--from=${from}`, `--to=${to}`],
  };
}

/** A `bare` repository with the default fsync, as on a deployed system. */
export function libostree(program: string): Tool {
  const command = (repository: string, ...args: string[]): Command => [program, `--repo=${repository}`, ...args];
  return {
    name: 'libostree',
    create: (repository, { url, caFile }) => [
      command(repository, 'init', '--mode=bare'),
      command(
        repository,
        'remote',
        'add',
        '--no-gpg-verify',
        ...(caFile ? [`--set=tls-ca-path=${caFile}`] : []),
        'origin',
        url,
      ),
    ],
    pull: (repository, { target, route = 'objects' }) =>
      command(repository, 'pull', ...(route === 'objects' ? ['--disable-static-deltas'] : []), 'origin', target),
    image: (repository, ref) => command(repository, 'checkout', '--composefs', `origin:${ref}`, `${repository}.cfs`),
    fsck: (repository) => command(repository, 'fsck', '--quiet'),
    quickFsck: (repository) => command(repository, 'fsck', '--quiet'),
    untag: (repository, ref) => command(repository, 'refs', '--delete', `origin:${ref}`),
    gc: (repository) => command(repository, 'prune', '--refs-only'),
    compile: (archive, from, to) => command(archive, 'static-delta', 'generate', `--from=${from}`, `--to=${to}`),
  };
}

/** With sha256, as cfstore has by default. */
export function cfsctl(program: string): Tool {
  const command = (repository: string, ...args: string[]): Command => [program, '--repo', repository, ...args];
  return {
    name: 'cfsctl',
    create: (repository) => [command(repository, 'init', '--insecure', '--algorithm', 'fsverity-sha256-12')],
    pull(repository: string, { url, target, route = 'objects', base }: PullStep): Command {
      const [ref = '', commit] = target.split('@');
      const flags = [...(route === 'objects' ? ['--no-delta'] : []), ...(base ? ['--base-name', base] : [])];
      const pull = command(repository, 'ostree', 'pull', ...flags, url, commit ?? ref);
      // It has no REF@COMMIT, so it names the commit afterwards.
      const script =
        'repository=$1 commit=$2 ref=$3; shift 3; "$@" && "$1" --repo "$repository" ostree tag "$commit" "$ref"';
      return commit ? ['sh', '-c', script, 'sh', repository, commit, ref, ...pull] : pull;
    },
    image: () => null,
    fsck: () => null,
    quickFsck: (repository) => command(repository, 'fsck'),
    untag: (repository, ref) => command(repository, 'ostree', 'untag', ref),
    gc: (repository) => command(repository, 'gc'),
    compile: () => null,
  };
}
