import { createRequire } from 'node:module';
import { CfstoreError } from '../errors.js';
import { isSingleFile, packagePath } from '../own-command.js';
import { shellWord } from '../text.js';

function remedy(): string {
  if (isSingleFile()) return 'It needs glibc 2.34 or later, /proc mounted, and the right to run code from a memfd.';
  return (
    `Compile it with: sh ${shellWord(packagePath('native-shims/build.sh'))}. ` +
    "That needs a C compiler, and the headers of the C library, Linux and Node. On Debian they are gcc and libc6-dev, and with Debian's own Node also libnode-dev and zlib1g-dev."
  );
}

/** The npm package has the addon for x86-64 and arm64 with glibc. Any other machine compiles its own. */
export function loadAddon(): unknown {
  try {
    return createRequire(import.meta.url)(`../../native-shims/build/shims-${process.arch}.node`);
  } catch (cause) {
    const [reason] = (cause as Error).message.split('\n');
    throw new CfstoreError('UNSUPPORTED', `cannot load the native part of cfstore: ${reason}`, remedy(), { cause });
  }
}
