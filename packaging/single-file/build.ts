/* Builds the command, with Node and the addon inside, as one executable file. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { addonPath, setupRootPath } from '../addon.js';
import { nodeCommand, nodeFor, TARGETS, type Target, toolFor } from '../targets.js';
import { place, ROOT, run } from '../tools.js';
import { ADDON, CODE_CACHE_SUFFIX, LICENSES, OWN_MODULE_PREFIX } from './asset-names.js';
import { addApplication, entryPointOf } from './elf.js';
import type { Scripts } from './scripts.js';

export interface Contents {
  scripts: Scripts;
  npmTree: string;
  licenses: string;
}

/** V8 reads these only as it starts. */
const V8_FLAGS = [
  // The young generation, of which there are two. It would grow to 32 MiB each, and gain a pull nothing.
  '--max-semi-space-size=3',
  // Dead buffers, such as those that sockets were read into, are collected at twice this.
  '--scavenger-max-new-space-capacity-mb=3',
  // The old generation may double between collections, and not grow fourfold.
  '--heap-growing-percent=100',
  // Helper threads would wait for a core behind those that inflate and hash, and the main thread for them.
  '--no-parallel-scavenge',
  // At the usual 3,000 calls, the last compiler spends more on a small system's code than that code then saves.
  '--invocation-count-for-turbofan=40000',
];

/** A script whose value is the module's function. Its lines keep their numbers. */
function asScript(code: string): string {
  return `(function (exports, require, module, __filename) {${code.replace(/^#!/, '//')}\n})`;
}

/** The form in which Node takes an application: its main script and its assets. */
function buildBlob(target: Target, { scripts, npmTree, licenses }: Contents, work: string): Buffer {
  const assets: Record<string, string> = { [ADDON]: join(npmTree, addonPath(target)), [LICENSES]: 'licenses' };
  // Every target's, so that a build machine can deploy for a board.
  for (const path of TARGETS.map(setupRootPath)) assets[path] = join(npmTree, path);
  const files = [...scripts.modules].map(([name, code], index) => {
    const file = `${name.startsWith('./') ? OWN_MODULE_PREFIX : 'module-'}${index}`;
    place(join(work, file), asScript(code));
    Object.assign(assets, { [name]: file, [name + CODE_CACHE_SUFFIX]: file + CODE_CACHE_SUFFIX });
    return file;
  });
  const config = {
    main: 'launcher.cjs',
    output: 'blob',
    assets,
    execArgv: V8_FLAGS,
    disableExperimentalSEAWarning: true,
  };
  place(join(work, 'config.json'), JSON.stringify(config));
  place(join(work, 'launcher.cjs'), scripts.launcher);
  place(join(work, 'code-cache.cjs'), scripts.codeCacher);
  place(join(work, 'licenses'), licenses);

  const [program, ...args] = nodeCommand(target);
  // V8 refuses code that was cached under other flags.
  const options = { cwd: work, env: { NODE_OPTIONS: '' } };
  run(program, [...args, ...V8_FLAGS, 'code-cache.cjs', ...files], options);
  run(program, [...args, '--experimental-sea-config', 'config.json'], options);
  return readFileSync(join(work, 'blob'));
}

function assemblePrelude(target: Target, nodeEntry: number, work: string): Buffer {
  const source = `${ROOT}packaging/single-file/prelude.S`;
  run(toolFor(target, 'gcc'), ['-c', `-DNODE_ENTRY=${nodeEntry}`, '-o', 'prelude.o', source], { cwd: work });
  run(toolFor(target, 'objcopy'), ['-O', 'binary', '--only-section=.text', 'prelude.o', 'prelude'], { cwd: work });
  return readFileSync(join(work, 'prelude'));
}

export function buildSingleFile(target: Target, contents: Contents, work: string): Buffer {
  const blob = buildBlob(target, contents, work);
  run(toolFor(target, 'strip'), ['-o', join(work, 'node'), `${nodeFor(target)}/bin/node`]);
  const node = readFileSync(join(work, 'node'));
  return addApplication(node, blob, assemblePrelude(target, entryPointOf(node), work));
}
