/* The files in /boot that an entry loads. Each is named by its content, so versions share what is equal. */
import { CfstoreError } from '../errors.js';
import { alignUp } from '../formats/bytes.js';
import type { LoaderEntry } from '../formats/loader/entry.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import type { OperationOptions } from '../operation.js';
import { isFile, walk } from '../store/browse/paths.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { type Content, contentOfBytes, contentOfFile, findContent, headOf, joinContents } from './content.js';
import { buildInitrd } from './initrd.js';
import { findKernel } from './kernel.js';
import type { Loader } from './record.js';

const UIMAGE_MAGIC = '27051956';
/** The largest distributions have about 2,000. */
const MAX_DEVICE_TREES = 20_000;

/** The names are under our folder in /boot. */
export interface BootFiles extends Pick<LoaderEntry, 'linux' | 'initrds' | 'devicetree' | 'fdtdir'> {
  contents: Map<string, Content>;
}

export async function collectBootFiles(
  repository: Repository,
  tree: CommitTree,
  loader: Loader,
  options: OperationOptions,
): Promise<BootFiles> {
  const kernel = findKernel(tree, options);
  const contents = new Map<string, Content>();
  const nameFor = (kind: string, { digest }: Content): string => `${kind}-${digest.slice(0, 24)}`;
  const add = (kind: string, content: Content): string => {
    contents.set(nameFor(kind, content), content);
    return nameFor(kind, content);
  };

  const linux = add('vmlinuz', contentOfFile(repository, tree, kernel.linux));
  const [theirs, ours] = [
    contentOfFile(repository, tree, kernel.initramfs),
    await buildInitrd(repository, tree, kernel),
  ];
  if (headOf(theirs, 4).toString('hex') === UIMAGE_MAGIC) {
    const problem = `its initramfs ${quote(kernel.initramfs.path)} has a U-Boot header, so nothing can be added to it`;
    throw new CfstoreError('UNSUPPORTED', problem, 'Its publisher must ship the plain cpio archive.');
  }
  // U-Boot loads one initrd. The kernel needs zeros to see where some compressed archives end.
  const gap = contentOfBytes(Buffer.alloc(alignUp(theirs.size, 4) - theirs.size + 4));
  const initrds =
    loader === 'extlinux'
      ? [add('initramfs', joinContents([theirs, gap, ours]))]
      : [add('initramfs', theirs), add('setup-root', ours)];

  const { devicetree } = kernel;
  const files = { contents, linux, initrds, devicetree: null, fdtdir: null };
  if (!devicetree) return files;
  if (isFile(devicetree))
    return { ...files, devicetree: add('devicetree', contentOfFile(repository, tree, devicetree)) };
  const trees = new Map<string, Content>();
  for (const { path } of walk(tree, devicetree)) {
    const content = findContent(repository, tree, path);
    if (content) trees.set(path.slice(devicetree.path.length), content);
    if (trees.size > MAX_DEVICE_TREES)
      throw new CfstoreError('LIMIT', `${quote(devicetree.path)} has more than the limit of ${MAX_DEVICE_TREES} files`);
  }
  if (trees.size === 0) return files;
  const fdtdir = nameFor(
    'dtb',
    contentOfBytes(Buffer.from(JSON.stringify([...trees].map(([path, { digest }]) => [path, digest])))),
  );
  for (const [path, content] of trees) contents.set(fdtdir + path, content);
  return { ...files, fdtdir };
}
