/* Our initrd, which the kernel unpacks on top of the distribution's: setup-root, its hooks, and the modules that it needs. */

import { gzipSync } from 'fflate';
import { CfstoreError, malformed, withContext } from '../errors.js';
import { xzUnpackedSize } from '../formats/delta/xz.js';
import { gunzip } from '../formats/gzip.js';
import { MAX_XZ_MEMORY, MiB, tooLarge } from '../formats/limits.js';
import { type CpioFile, encodeCpio } from '../formats/loader/cpio.js';
import type { CommitTree } from '../formats/repository/commit-tree.js';
import { xzDecode, zstdDecompress } from '../native/compression.js';
import { closing } from '../native/files.js';
import { readOwnFile } from '../own-command.js';
import type { Repository } from '../store/repository.js';
import { quote } from '../text.js';
import { type Content, contentOfBytes, findContent, headOf, readContent } from './content.js';
import type { Kernel } from './kernel.js';
import { INIT_PATHS } from './requirements.js';
import { hooksAndUnits, SETUP_ROOT } from './units.js';

/** For modules.dep, and for all the modules together once they are decompressed. Real ones take a few MiB. */
const MAX_MODULES_SIZE = 64 * MiB;
/** By the machine field of an ELF header. */
const ARCHITECTURES: Record<number, string | undefined> = { 62: 'x64', 183: 'arm64' };

export async function buildInitrd(repository: Repository, tree: CommitTree, kernel: Kernel): Promise<Content> {
  const program = { path: SETUP_ROOT, content: readSetupRoot(architectureOf(repository, tree)), isProgram: true };
  const modules = kernel.modules ? await collectModules(repository, tree, kernel.modules) : [];
  // Compressed, since the kernel finds a plain archive only at a multiple of 4 bytes, and not every boot loader puts it there.
  return contentOfBytes(Buffer.from(gzipSync(encodeCpio([program, ...hooksAndUnits(), ...modules]), { mtime: 0 })));
}

/** That of the image's own programs, so that a build machine can deploy for a board. */
function architectureOf(repository: Repository, tree: CommitTree): string {
  for (const path of [...INIT_PATHS, '/bin/sh', '/usr/bin/sh', '/usr/bin/env']) {
    const content = findContent(repository, tree, path);
    const header = content && headOf(content, 20);
    if (header?.length !== 20 || header.toString('latin1', 0, 4) !== '\x7fELF') continue;
    return ARCHITECTURES[header.readUInt16LE(18)] ?? `ELF machine ${header.readUInt16LE(18)}`;
  }
  return process.arch;
}

function readSetupRoot(architecture: string): Buffer {
  if (!Object.values(ARCHITECTURES).includes(architecture))
    throw new CfstoreError(
      'UNSUPPORTED',
      `it is for ${architecture}, and deploy boots only x86-64 and arm64`,
      'Use "cfstore prepare-boot".',
    );
  const path = `setup-root/build/setup-root-${architecture}`;
  const program = readOwnFile(path);
  if (program) return program;
  throw new CfstoreError(
    'UNSUPPORTED',
    `this installation of cfstore has no initramfs program for ${architecture}`,
    `Use a released package, or in cfstore's folder run "sh setup-root/build.sh ${path}" with CC set to a compiler for it.`,
  );
}

/** A distribution's initramfs seldom has these. They go in uncompressed, since not every kernel can decompress a module. */
async function collectModules(repository: Repository, tree: CommitTree, folder: string): Promise<CpioFile[]> {
  const find = (path: string): Content | undefined =>
    findContent(repository, tree, path.startsWith('/') ? path : `${folder}/${path}`);
  const dependencies = readContent(find('modules.dep') as Content, 'modules.dep', MAX_MODULES_SIZE).toString();
  // erofs asks the kernel for a crc32c, and fs-verity for its hash, without depending on a module.
  const hashes = repository.algorithm === 'sha512' ? ['crc32c_generic', 'sha512_generic'] : ['crc32c_generic'];
  const files: CpioFile[] = [];
  let room = MAX_MODULES_SIZE;
  for (const path of loadOrder(dependencies, [...hashes, 'erofs', 'overlay', 'loop'])) {
    const packed = find(path);
    if (!packed) continue;
    const content = await unpackModule(path, packed, room).catch((error) =>
      Promise.reject(withContext(error, `its module ${quote(path)}`)),
    );
    room -= content.length;
    if (room <= 0) throw tooLarge('what its modules hold', MAX_MODULES_SIZE);
    files.push({ path: `cfstore/modules/${files.length}`, content });
  }
  return files;
}

async function unpackModule(path: string, content: Content, limit: number): Promise<Buffer> {
  const packed = readContent(content, path, MAX_MODULES_SIZE);
  if (path.endsWith('.gz')) return gunzip(packed, limit);
  if (path.endsWith('.zst')) return zstdDecompress(packed, limit);
  if (!path.endsWith('.xz')) return packed;
  const size = xzUnpackedSize(packed);
  if (size > limit) throw tooLarge('its content', limit);
  if (!content.open) throw malformed('it is too small to be a module');
  const [output, { signal }] = [Buffer.alloc(size), new AbortController()];
  await closing(content.open(), ({ fd }) =>
    xzDecode({ inputFd: fd, offset: 0, output, size, memoryLimit: MAX_XZ_MEMORY, signal }),
  );
  return output;
}

/** Each line of modules.dep is a module's path, a colon, and all that it needs, with the first to load last. */
function loadOrder(dependencies: string, names: string[]): Set<string> {
  const lines = dependencies.split('\n');
  const pathsOf = (name: string): string[] => {
    const pattern = new RegExp(`^(\\S*/)?${name}\\.ko(\\.\\w+)?:`);
    return (
      lines
        .find((line) => pattern.test(line))
        ?.match(/[^\s:]+/g)
        ?.reverse() ?? []
    );
  };
  return new Set(names.flatMap(pathsOf));
}
