/* Writes that replace only the version that the writer has seen. */
import type { Answer, Call, S3Client } from './client.js';

/** An ETag, or null for a file that is absent. It is empty for a file that was put there past the store's own door. */
export type Seen = string | null;

/** Listings and headers differ on the quotes. */
export function etagOf(text: string | null | undefined): string {
  const tag = /^(?:W\/)?"?([\x21\x23-\x7e]{1,200})"?$/.exec(text ?? '')?.[1];
  return tag ? `"${tag}"` : '';
}

export function conditionOn(seen: Seen): Record<string, string> {
  return seen === null ? { 'if-none-match': '*' } : seen === '' ? {} : { 'if-match': seen };
}

type Put = Pick<Call<unknown>, 'headers' | 'guard' | 'signal'> & { path: string; body: Buffer };

/** Returns the new ETag, or null if the file is no longer as it was seen. */
export async function putIfUnchanged(client: S3Client, put: Put, seen: Seen): Promise<string | null> {
  const read = (answer: Answer): Answer => answer;
  const headers = { ...put.headers, ...conditionOn(seen) };
  const answer = await client.send({ ...put, method: 'PUT', headers, expect: [404, 412], read });
  if (answer.status < 300) return etagOf(answer.headers.etag);
  if (!answer.isRepeat) return null;
  // What is in the way may be this very write, whose first answer was lost.
  const { path, body, signal } = put;
  const range = { range: `bytes=0-${body.length}` };
  const limit = body.length + 1;
  const now = await client.send({ method: 'GET', path, headers: range, limit, expect: [404, 416], read, signal });
  if (now.status === 416 && body.length === 0) return '';
  return now.status < 300 && now.body.equals(body) ? etagOf(now.headers.etag) : null;
}
