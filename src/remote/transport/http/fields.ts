/* The header fields of a request. Lists of them hold names and values in turn, and names are in lower case. */
import { packageVersion } from '../../../version.js';
import type { Request } from '../transport.js';

export const USER_AGENT: string = `cfstore/${packageVersion()}`;

/** What every origin is sent. */
export const COMMON_FIELDS: string[] = ['user-agent', USER_AGENT, 'accept-encoding', 'identity'];

/** What the origin that the user named is sent. As in curl, a field that was given replaces ours. */
export function homeFields(given: [name: string, value: string][], authorization: string | undefined): string[] {
  const fields = new Map(Object.entries(toRecord(COMMON_FIELDS)));
  if (authorization) fields.set('authorization', authorization);
  const own = toRecord(given.flatMap(([name, value]) => [name.toLowerCase(), value]));
  for (const [name, value] of Object.entries(own)) fields.set(name, value);
  return [...fields].flat();
}

/** A validator has come from a server, or from a cache on disk that may be damaged. */
function isSendable(validator: string | undefined): validator is string {
  return typeof validator === 'string' && /^[\x20-\x7e\x80-\xff]{1,1024}$/.test(validator);
}

/** The fields that a request's options call for. */
export function requestFields({ resume, prefix, range, cached, fresh }: Request, withRange: boolean): string[] {
  const fields: string[] = [];
  if (resume) {
    fields.push('range', `bytes=${resume.offset}-${range ? range.end - 1 : ''}`);
    const version = resume.etag?.startsWith('"') ? resume.etag : resume.lastModified;
    if (isSendable(version)) fields.push('if-range', version);
  } else if (withRange && (range ?? prefix)) {
    fields.push('range', `bytes=${range?.start ?? 0}-${(range?.end ?? (prefix as number)) - 1}`);
  }
  if (isSendable(cached?.etag)) fields.push('if-none-match', cached.etag);
  else if (isSendable(cached?.lastModified)) fields.push('if-modified-since', cached.lastModified);
  if (fresh) fields.push('cache-control', 'no-cache', 'pragma', 'no-cache');
  return fields;
}

/** Adds the fields to `record`, joining the values of a name that is repeated. */
export function toRecord(fields: string[], record: Record<string, string> = {}): Record<string, string> {
  for (let index = 0; index < fields.length; index += 2) {
    const name = fields[index] as string;
    const value = fields[index + 1] as string;
    record[name] = Object.hasOwn(record, name) ? `${record[name]}${name === 'cookie' ? ';' : ','} ${value}` : value;
  }
  return record;
}
