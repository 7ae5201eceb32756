/* `--record`: writes the path of each file when it is first opened, as `publish --prefetch` reads them. */
import { NONE } from '../../formats/columns.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { writeAll } from '../../native/files.js';
import { isFile, rootOf, walk } from '../../store/browse/paths.js';

/** The kernel asks for a content and not for a path, so of several files with one content, the first stands for all. */
export function recorderOf(tree: CommitTree, fd: number): (digest: string) => void {
  const { table } = tree;
  const paths = new Map<number, string>();
  for (const place of walk(tree, rootOf(tree))) {
    const content = isFile(place) ? table.digestOf(place.object) : NONE;
    if (content !== NONE && !paths.has(content) && !/[\r\n]/.test(place.path)) paths.set(content, place.path);
  }
  return (digest) => {
    const content = table.digests.findHex(digest);
    const path = paths.get(content);
    if (paths.delete(content)) writeAll(fd, Buffer.from(`${path}\n`));
  };
}
