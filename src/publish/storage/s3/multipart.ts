/* A large file goes up in parts, so that memory stays small and a failure repeats only one part. */
import { open } from 'node:fs/promises';
import { forEachConcurrently } from '../../../concurrency.js';
import { CfstoreError } from '../../../errors.js';
import { MiB } from '../../../formats/limits.js';
import { encodeCompletion, parseMadeObject, parseUploadId } from '../../../formats/s3.js';
import type { Call, S3Client } from './client.js';
import { RETRY_REMEDY } from './failures.js';

/** S3 takes parts of at least 5 MiB, and at most 10,000 of them. */
export const PART_SIZE: number = 16 * MiB;
const MAX_PARTS = 10_000;
export const PARTS_AT_ONCE = 3;

type Upload = Pick<Call<unknown>, 'headers' | 'guard' | 'signal'> & { path: string };

export async function uploadInParts(client: S3Client, upload: Upload, file: string, size: number): Promise<void> {
  const { path, guard, signal } = upload;
  const begin = { ...upload, method: 'POST', query: { uploads: '' } } as const;
  const uploadId = await client.send({ ...begin, read: ({ body }) => parseUploadId(body) });
  const partSize = Math.max(PART_SIZE, Math.ceil(size / MAX_PARTS));
  const etags = Array.from({ length: Math.ceil(size / partSize) }, () => '');
  const input = await open(file);
  const sendPart = async (index: number, stop: AbortSignal): Promise<void> => {
    const body = Buffer.alloc(Math.min(partSize, size - index * partSize));
    const { bytesRead } = await input.read(body, 0, body.length, index * partSize);
    if (bytesRead !== body.length) throw new CfstoreError('SYSTEM', `${file} changed while it was uploaded`);
    const query = { partNumber: String(index + 1), uploadId };
    etags[index] = await client.send({
      method: 'PUT',
      path,
      query,
      body,
      signal: stop,
      read: ({ headers }) => headers.etag ?? '',
    });
  };
  try {
    await forEachConcurrently([...etags.keys()], PARTS_AT_ONCE, sendPart, signal);
    const isKnown = await client.send({
      method: 'POST',
      path,
      query: { uploadId },
      body: encodeCompletion(etags),
      expect: [404],
      guard,
      signal,
      read: ({ status, body }) => status !== 404 && parseMadeObject(body, 'CompleteMultipartUploadResult') !== null,
    });
    // The store forgets an upload that it has completed, and the answer that said so may have been lost.
    const hasArrived = (): Promise<boolean> =>
      client.send({
        method: 'HEAD',
        path,
        expect: [404],
        signal,
        read: ({ status, headers }) => status === 200 && Number(headers['content-length']) === size,
      });
    if (!isKnown && !(await hasArrived()))
      throw new CfstoreError('NETWORK', `the store has lost the upload of ${path}`, RETRY_REMEDY);
  } catch (error) {
    // Parts are charged for until their upload is aborted.
    const abort = { method: 'DELETE', path, query: { uploadId }, signal: AbortSignal.timeout(3000) } as const;
    await client.send({ ...abort, read: () => null }).catch(() => {});
    throw error;
  } finally {
    await input.close();
  }
}
