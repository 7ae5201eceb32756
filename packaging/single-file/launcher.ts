/*
 * The single file's main script. The command's modules are assets, named as they are required, and this is their
 * `require`. Each is compiled at its first use, so a command pays only for what it needs.
 */
import { closeSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { getRawAsset } from 'node:sea';
import { Script } from 'node:vm';
import { ADDON, CODE_CACHE_SUFFIX, LICENSES, MAIN } from './asset-names.js';

const modules = new Map<string, { exports: unknown }>();

function asset(name: string): Buffer {
  return Buffer.from(getRawAsset(name) as ArrayBuffer);
}

/** The one that prelude.S made. */
function findMemfd(): number {
  for (const fd of readdirSync('/proc/self/fd')) {
    try {
      if (readlinkSync(`/proc/self/fd/${fd}`) === '/memfd:cfstore-addon (deleted)') return Number(fd);
    } catch {
      // Closed since the listing, like the listing's own descriptor.
    }
  }
  throw new Error('memfd_create was refused');
}

function loadAddon(module: object): void {
  const fd = findMemfd();
  writeFileSync(fd, asset(ADDON));
  process.dlopen(module, `/proc/self/fd/${fd}`);
  closeSync(fd);
}

function loadScript(name: string, module: { exports: unknown }): void {
  const options = { filename: name, cachedData: asset(name + CODE_CACHE_SUFFIX) };
  const body = new Script(asset(name).toString(), options).runInThisContext();
  body.call(module.exports, module.exports, requireAsset, module, process.execPath);
}

function requireAsset(name: string): unknown {
  if (name === 'node:module' || name === 'module') return { createRequire: () => requireAsset };
  if (isBuiltin(name)) return require(name);
  const known = modules.get(name);
  if (known) return known.exports;
  const module = { exports: {} };
  // Before it runs, for modules that require each other.
  modules.set(name, module);
  try {
    if (name.endsWith('.node')) loadAddon(module);
    else loadScript(name, module);
  } catch (error) {
    modules.delete(name);
    throw error;
  }
  return module.exports;
}

if (process.argv[2] === '--licenses') process.stdout.on('error', () => process.exit(1)).write(asset(LICENSES));
else requireAsset(MAIN);
