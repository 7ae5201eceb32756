/* The JavaScript in the single file: the npm package's own command, and a bundle of each dependency that it asks for. */
import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join } from 'node:path';
import { build } from 'rolldown';
import { ROOT } from '../tools.js';

export interface Scripts {
  launcher: string;
  /** Runs during the build, under the target's Node. */
  codeCacher: string;
  /** The code of each module, by the name that requires it. */
  modules: Map<string, string>;
  /** The folders of the npm packages that went into them. */
  packages: string[];
}

/** `load` is the lazy `require` of src/remote/transport/lazy.ts. */
const REQUIRED_PACKAGE = /\b(?:require|load)(?:\$\d+)?\("([^".][^"]*)"\)/g;

async function bundle(input: string, packages: Set<string>): Promise<string> {
  const { output } = await build({
    input,
    cwd: ROOT,
    platform: 'node',
    write: false,
    output: { format: 'cjs', codeSplitting: false, minify: 'dce-only', comments: { legal: true, jsdoc: false } },
  });
  for (const id of output[0].moduleIds) {
    const folder = /^.*\/node_modules\/(@[^/]+\/)?[^/]+/.exec(id);
    if (folder) packages.add(folder[0]);
  }
  return output[0].code;
}

export async function collectScripts(npmTree: string): Promise<Scripts> {
  const bin = join(npmTree, 'dist/bin');
  const modules = new Map(readdirSync(bin).map((name) => [`./${name}`, readFileSync(join(bin, name), 'utf8')]));
  const packages = new Set<string>();
  for (const [, name = ''] of [...modules.values()].join('\n').matchAll(REQUIRED_PACKAGE)) {
    if (!isBuiltin(name) && !modules.has(name)) modules.set(name, await bundle(name, packages));
  }
  modules.set('cfstore/package.json', `module.exports = ${readFileSync(join(npmTree, 'package.json'), 'utf8')}`);
  const launcher = await bundle(`${ROOT}packaging/single-file/launcher.ts`, packages);
  const codeCacher = await bundle(`${ROOT}packaging/single-file/code-cache.ts`, packages);
  return { launcher, codeCacher, modules, packages: [...packages].sort() };
}
