/* Writes V8's compiled form beside each script that is named. It suits only the Node and the processor that run this. */
import { readFileSync, writeFileSync } from 'node:fs';
import { compileFunction } from 'node:vm';
import { CODE_CACHE_SUFFIX, MODULE_PARAMETERS } from './asset-names.js';

for (const path of process.argv.slice(2)) {
  const { cachedData } = compileFunction(readFileSync(path, 'utf8'), MODULE_PARAMETERS, { produceCachedData: true });
  writeFileSync(path + CODE_CACHE_SUFFIX, cachedData as Buffer);
}
