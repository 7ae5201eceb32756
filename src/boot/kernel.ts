/* Finds the kernel, the initramfs and the device trees in a commit, wherever its distribution keeps them. */
import { CfstoreError } from '../errors.js';
import { decodeUtf8 } from '../formats/bytes.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { notify, type OperationOptions } from '../operation.js';
import { childrenOf, isFile, type Place } from '../store/browse/paths.js';
import { quote } from '../text.js';
import { findIfPresent } from './requirements.js';

const MODULE_FOLDERS = ['/usr/lib/modules', '/lib/modules'];
/** Older OSTree trees end each name here in a checksum. */
const BOOT_FOLDERS = ['/usr/lib/ostree-boot', '/boot'];

export interface Kernel {
  linux: Place;
  initramfs: Place;
  /** One device tree, or a directory of them. */
  devicetree: Place | undefined;
  /** The directory with its modules.dep. */
  modules: string | undefined;
}

/** A kernel's file, and the paths where its companions may be. */
interface Candidate {
  linux: string;
  release: string;
  initramfs: string[];
  devicetree: string[];
}

function namesIn(tree: CommitTree, path: string): string[] {
  const directory = findIfPresent(tree, path);
  const names = directory ? childrenOf(tree, directory).map(({ name }) => decodeUtf8(name)) : [];
  return names.sort((a, b) => b.localeCompare(a, 'en', { numeric: true }));
}

function inBootFolder(folder: string, release: string, checksum = ''): Pick<Candidate, 'initramfs' | 'devicetree'> {
  const suffix = release && `-${release}`;
  const initramfs = [`initramfs${suffix}.img`, `initramfs${suffix}`, `initrd.img${suffix}`, `initrd${suffix}`];
  const devicetree = [`devicetree${suffix}`, `dtb${suffix}`, ...(release ? [`dtbs/${release}`] : [])];
  const place = (name: string): string => `${folder}/${name}${checksum}`;
  return { initramfs: initramfs.map(place), devicetree: [...devicetree.map(place), `/usr/lib/linux-image${suffix}`] };
}

/** For each place where kernels are kept, those that it has, the newest first. */
function listCandidates(tree: CommitTree): Candidate[][] {
  const withModules = (folder: string): Candidate[] =>
    namesIn(tree, folder).map((release) => {
      const [own, outside] = [`${folder}/${release}`, inBootFolder('/boot', release)];
      return {
        linux: `${own}/vmlinuz`,
        release,
        initramfs: [`${own}/initramfs.img`, `${own}/initramfs`, `${own}/initrd`, ...outside.initramfs],
        devicetree: [`${own}/devicetree`, `${own}/dtb`, ...outside.devicetree],
      };
    });
  const apart = (folder: string): Candidate[] =>
    namesIn(tree, folder).flatMap((name) => {
      const match = /^vmlinuz(?:-(.+?))??(-[0-9a-f]{64})?$/s.exec(name);
      const [, release = '', checksum] = match ?? [];
      return match ? { linux: `${folder}/${name}`, release, ...inBootFolder(folder, release, checksum) } : [];
    });
  return [...MODULE_FOLDERS.map(withModules), ...BOOT_FOLDERS.map(apart)];
}

export function findKernel(tree: CommitTree, options: OperationOptions): Kernel {
  const fileAt = (path: string): Place | undefined => {
    const place = findIfPresent(tree, path);
    return place && isFile(place) && tree.file(place.object).size > 0 ? place : undefined;
  };
  const groups = listCandidates(tree).map((group) => group.filter(({ linux }) => fileAt(linux)));
  const hasInitramfs = (candidate: Candidate): boolean => candidate.initramfs.some(fileAt);
  const group = groups.find((candidates) => candidates.some(hasInitramfs));
  const chosen = group?.find(hasInitramfs);
  if (!group || !chosen) {
    const [lone] = groups.flat();
    throw lone
      ? new CfstoreError(
          'UNSUPPORTED',
          `its kernel ${quote(lone.linux)} has no initramfs`,
          `Its publisher must add one, such as ${quote(lone.initramfs[0] as string)}.`,
        )
      : new CfstoreError(
          'UNSUPPORTED',
          'it has no kernel',
          'Its publisher must add /usr/lib/modules/VERSION/vmlinuz, with initramfs.img beside it. For a kernel of your own, use "cfstore prepare-boot".',
        );
  }
  if (new Set(group.map(({ linux }) => fileAt(linux)?.object)).size > 1)
    notify(options, `the image has several kernels, and ${quote(chosen.linux)} is used`);
  const moduleFolders = MODULE_FOLDERS.flatMap((folder) =>
    (chosen.release ? [chosen.release] : namesIn(tree, folder)).map((release) => `${folder}/${release}`),
  );
  return {
    linux: fileAt(chosen.linux) as Place,
    initramfs: chosen.initramfs.map(fileAt).find(Boolean) as Place,
    devicetree: chosen.devicetree.map((path) => findIfPresent(tree, path)).find(Boolean),
    modules: moduleFolders.find((folder) => fileAt(`${folder}/modules.dep`)),
  };
}
