/* Candidates that come from the repository. Each loads its part of the library only when a shell asks. */
import { findRepository, openRepository } from '../../store/repository.js';

/** A tab key must not wait for a gc. */
const NO_WAIT = { lockTimeout: 0 };

export async function storedRefs(repo: string | undefined): Promise<string[]> {
  const { listRefs } = await import('../../store/refs/refs.js');
  return (await listRefs(openRepository(repo), NO_WAIT)).map(({ name }) => name);
}

export async function storedRemotes(repo: string | undefined): Promise<string[]> {
  const repository = findRepository(repo);
  if (!repository) return [];
  const { listRemotes } = await import('../../remote/operations.js');
  return listRemotes(repository).map(({ name }) => name);
}

/** The entries of the directory that `typed` is in, spelt as `typed` spells it. */
export async function storedPaths(repo: string | undefined, revision: string, typed: string): Promise<string[]> {
  const { listFiles } = await import('../../store/browse/list.js');
  const directory = typed === '' ? '/' : typed.slice(0, typed.lastIndexOf('/') + 1);
  const { entries } = await listFiles(openRepository(repo), revision, { path: directory, ...NO_WAIT });
  return [...entries]
    .slice(1)
    .map(({ path, type }) => `${directory}${path.slice(path.lastIndexOf('/') + 1)}${type === 'directory' ? '/' : ''}`);
}
