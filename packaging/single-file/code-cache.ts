/* Writes V8's compiled form beside each script that is named. It suits only the Node and the processor that run this. */
import { readFileSync, writeFileSync } from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { CODE_CACHE_SUFFIX, OWN_MODULE_PREFIX } from './asset-names.js';

for (const path of process.argv.slice(2)) {
  // V8 would leave each function to be compiled at its first call. That suits a library, of which little is used.
  if (path.startsWith(OWN_MODULE_PREFIX)) setFlagsFromString('--no-lazy');
  const script = new Script(readFileSync(path, 'utf8'));
  setFlagsFromString('--lazy');
  writeFileSync(path + CODE_CACHE_SUFFIX, script.createCachedData());
}
