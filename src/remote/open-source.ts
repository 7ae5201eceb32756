import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CfstoreError } from '../errors.js';
import { openLocalSource } from './local-source.js';
import { openServerSource } from './server-source.js';
import type { Source } from './source.js';

export interface SourceOptions {
  /** False accepts unsigned commits from a URL. */
  verify?: boolean | undefined;
  signal?: AbortSignal | undefined;
}

/** `location` is a URL or the path of a local repository. */
export async function openSource(location: string, { verify, signal }: SourceOptions): Promise<Source> {
  if (!/^[a-z][a-z0-9+.-]*:\/\//i.test(location)) return openLocalSource(resolve(location), signal);
  const url = URL.parse(location);
  if (url?.protocol === 'file:') return openLocalSource(fileURLToPath(url), signal);
  if (!url || !/^https?:$/.test(url.protocol))
    throw new CfstoreError('USAGE', 'the source is not a valid http, https or file URL');
  if (verify !== false)
    throw new CfstoreError('USAGE', 'signatures cannot be checked', 'Pass --no-verify to pull from a URL.');
  return openServerSource(url, signal);
}
