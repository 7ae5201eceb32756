/* What `ostree ls` and `ostree diff` print, and our results in the same form. */
import { diff, listFiles } from '../../src/index.js';
import { run } from './run.js';

const sortedLines = (text) => text.split('\n').filter(Boolean).sort();

/** Ours, then ostree's. A directory has two checksums there, and only the first here. */
export async function bothListings(repository, peer, revision, path = '/', recursive = true) {
  const ours = Array.from((await listFiles(repository, revision, { path, recursive })).entries, (entry) => {
    const type = { file: '-', directory: 'd', symlink: 'l' }[entry.type];
    const mode = type + entry.mode.toString(8).padStart(5, '0');
    const name = entry.target ? `${entry.path} -> ${entry.target}` : entry.path;
    return `${mode} ${entry.uid} ${entry.gid} ${String(entry.size).padStart(6)} ${entry.checksum} ${name}`;
  });
  const theirs = ostree(peer, 'ls', '-C', ...(recursive ? ['-R'] : []), revision, path);
  return [sortedLines(ours.join('\n')), sortedLines(theirs.replace(/^(d.* \w{64}) \w{64}/gm, '$1'))];
}

export async function bothDiffs(repository, peer, from, to) {
  const marks = { added: 'A', removed: 'D', modified: 'M' };
  const ours = Array.from(
    (await diff(repository, from, to)).changes,
    ({ change, path }) => `${marks[change]}    ${path}`,
  );
  return [sortedLines(ours.join('\n')), sortedLines(ostree(peer, 'diff', from, to))];
}

/** In another locale it prints question marks for all but ASCII. */
function ostree(path, ...args) {
  return run('env', 'LC_ALL=C.UTF-8', 'ostree', `--repo=${path}`, ...args);
}
