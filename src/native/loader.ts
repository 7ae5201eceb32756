import { createRequire } from 'node:module';
import { CfstoreError } from '../errors.js';

/** The compiled addon, which is missing if install scripts were skipped. */
export function loadAddon(): unknown {
  try {
    return createRequire(import.meta.url)('../../native-shims/build/Release/shims.node');
  } catch (cause) {
    // Node gives the reason over several lines, and then its own advice or the stack of modules.
    const [reason = ''] = (cause as Error).message.split(/\nRequire stack:|\. Please /);
    throw new CfstoreError(
      'UNSUPPORTED',
      `cannot load the native part of cfstore: ${reason.replaceAll('\n', ' ')}`,
      'Install a C++ compiler, make and python3, then run "npm rebuild".',
      { cause },
    );
  }
}
