import { resolve } from 'node:path';
import { CfstoreError } from '../../errors.js';
import { isUrl } from '../../remote/transport/http/urls.js';
import { Folder } from './folder.js';
import type { Storage, StorageOptions } from './storage.js';

/** `destination` is a folder or `s3://BUCKET/PREFIX`. Nothing is read or written yet. */
export async function openStorage(destination: string, options: StorageOptions): Promise<Storage> {
  if (/^\s*s3:/i.test(destination)) return new (await import('./bucket.js')).Bucket(destination, options);
  // A URL may hold a password, so it is not quoted.
  if (destination === '' || isUrl(destination))
    throw new CfstoreError(
      'USAGE',
      `the destination is ${destination === '' ? 'empty' : 'a URL that cannot be written to'}`,
      'Give a folder, or s3://BUCKET/PREFIX with the server in $AWS_ENDPOINT_URL.',
    );
  return new Folder(resolve(destination), options);
}
