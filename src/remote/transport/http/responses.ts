/* What an answer means, and whether asking again could help. */
import { CfstoreError } from '../../../errors.js';
import { AbsentError, type Head, type Request, TransientError } from '../transport.js';
import { namedCodings } from './codings.js';

export type Fields = Record<string, string | string[] | undefined>;

/** curl's limit on the header of a response. */
export const MAX_HEADER_BYTES: number = 300 * 1024;

/** As in libostree: buckets answer 403 for what they do not have. */
const ABSENT = [403, 404, 410];
const OVERLOADED = [429, 503, 508];
const TRANSIENT_CLIENT_ERRORS = [408, 421, 425, 429];
const PERMANENT_SERVER_ERRORS = [501, 505];

export function field(fields: Fields, name: string): string | undefined {
  const value = fields[name];
  return Array.isArray(value) ? value[0] : value;
}

/** The server cannot continue this transfer, though it may be able to start it over. */
export class ResumeRefused extends TransientError {}

/** The range is one of the compressed file, and only the whole of that can be decoded. */
export class EncodedRange extends Error {}

/** For a status that brings the file, or a part of it. */
export function parseHead(status: number, fields: Fields, { resume, range }: Request, url: string): Head {
  const { etag, lastModified } = versionOf(fields);
  const head: Head = { offset: 0, size: Number(field(fields, 'content-length')) || undefined, etag, lastModified };
  if (status !== 206) return head;
  if (!resume && namedCodings(field(fields, 'content-encoding') ?? '').length > 0) throw new EncodedRange();

  const given = parseContentRange(field(fields, 'content-range') ?? '');
  const size = given?.size ?? resume?.size;
  const sameFile = !resume || ((resume.size ?? size) === size && (!resume.etag || !etag || resume.etag === etag));
  const [start, end] = [resume?.offset ?? range?.start ?? 0, range?.end ?? Number.POSITIVE_INFINITY];
  if (!given || !sameFile || given.start !== start || given.end > end)
    throw new ResumeRefused(`${url} came with a range that was not asked for`);
  return { ...head, offset: start, size, partial: true };
}

/** `end` is one past the last byte. A server that does not know the size gives a star for it. */
export function parseContentRange(text: string): { start: number; end: number; size: number | undefined } | null {
  const [, first, last, total] = /^bytes[ =] *(\d{1,15})-(\d{1,15})\/(\d{1,15}|\*)$/i.exec(text) ?? [];
  const [start, end, size] = [Number(first), Number(last) + 1, total === '*' ? undefined : Number(total)];
  return start < end && end <= (size ?? end) ? { start, end, size } : null;
}

/** Whether a part of `length` bytes stops before what was asked for. RFC 9110 lets it, and the rest can be resumed. */
export function isShortRange({ partial, offset, size }: Head, length: number, { range, prefix }: Request): boolean {
  if (!partial || prefix) return false;
  const end = range ? Math.min(range.end, size ?? range.end) : size;
  return end !== undefined && offset + length < end;
}

/** The head of a body once it is decoded. Its size is unknown, and a weak tag serves caching but forbids resuming. */
export function decodedHead({ etag }: Head): Head {
  return { offset: 0, size: undefined, etag: etag?.replace(/^"/, 'W/"') };
}

/** Validators come from a time in whole seconds, so those of a file written this second could outlive its content. */
function versionOf(fields: Fields): Pick<Head, 'etag' | 'lastModified'> {
  const lastModified = field(fields, 'last-modified');
  const isTooNew = lastModified !== undefined && lastModified === field(fields, 'date');
  return isTooNew ? {} : { etag: field(fields, 'etag'), lastModified };
}

/** In milliseconds. */
export function retryAfter(fields: Fields): number {
  const value = field(fields, 'retry-after') ?? '';
  // A date counts from the server's clock, since ours may be wrong.
  const now = Date.parse(field(fields, 'date') ?? '') || Date.now();
  return Math.max(0, (/^\d+$/.test(value) ? 1000 * Number(value) : Date.parse(value) - now) || 0);
}

export function isTransientStatus(status: number): boolean {
  return status >= 500 ? !PERMANENT_SERVER_ERRORS.includes(status) : TRANSIENT_CLIENT_ERRORS.includes(status);
}

export function statusError(status: number, fields: Fields, url: string): CfstoreError {
  const problem = `${status} from ${url}`;
  if (ABSENT.includes(status)) return new AbsentError(problem, { forbidden: status === 403 });
  if (status === 416) return new ResumeRefused(problem);
  const remedies: Record<number, string | undefined> = {
    400: url.startsWith('https:') ? 'The server may want a client certificate.' : 'The server may want HTTPS.',
    401: 'Check the credentials in the URL or the headers.',
    407: "Check the proxy's credentials.",
    511: 'This network wants a login.',
  };
  const remedy = remedies[status];
  if (!isTransientStatus(status)) return new CfstoreError('NETWORK', problem, remedy);
  return new TransientError(problem, { overload: OVERLOADED.includes(status), retryAfter: retryAfter(fields), remedy });
}

/** What captive portals send for every URL. No OSTree file starts like it: a dirtree's first name ends in a NUL. */
export function isWebPage(start: Buffer, fields: Fields): boolean {
  if (!start[0] || start.subarray(0, 512).includes(0)) return false;
  const text = start.toString('latin1', 0, 512).replace(/^\xef\xbb\xbf/, '');
  if (/^\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|meta\s|script)/i.test(text)) return true;
  return (
    /^\s*<(?!\?xml|metalink)/.test(text) && start.length > 255 && /html/i.test(field(fields, 'content-type') ?? '')
  );
}

export function webPageError(url: string): TransientError {
  return new TransientError(`got an HTML page in place of ${url}`, {
    remedy: 'This network may want a login, or the URL may be wrong.',
  });
}
