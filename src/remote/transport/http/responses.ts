/* What an answer means, and whether asking again could help. */
import { CfstoreError } from '../../../errors.js';
import { type Head, type Request, TransientError } from '../transport.js';

export type Fields = Record<string, string | string[] | undefined>;

/** As in libostree: buckets answer 403 for what they do not have. */
const ABSENT = [403, 404, 410];
const OVERLOADED = [429, 503, 508];
const PERMANENT_SERVER_ERRORS = [501, 505];

export function field(fields: Fields, name: string): string | undefined {
  const value = fields[name];
  return Array.isArray(value) ? value[0] : value;
}

/** The header fields that a request's options call for. */
export function requestFields({ resume, prefix, range, cached, fresh }: Request): string[] {
  const fields: string[] = [];
  if (resume) {
    fields.push('range', `bytes=${resume.offset}-${range ? range.end - 1 : ''}`);
    const version = resume.etag?.startsWith('"') ? resume.etag : resume.lastModified;
    if (version) fields.push('if-range', version);
  } else if (range ?? prefix) {
    fields.push('range', `bytes=${range?.start ?? 0}-${(range?.end ?? (prefix as number)) - 1}`);
  }
  if (cached?.etag) fields.push('if-none-match', cached.etag);
  else if (cached?.lastModified) fields.push('if-modified-since', cached.lastModified);
  if (fresh) fields.push('cache-control', 'no-cache', 'pragma', 'no-cache');
  return fields;
}

/** The server cannot continue this transfer, though it may be able to start it over. */
export class ResumeRefused extends TransientError {}

/** For status 200 or 206. */
export function parseHead(status: number, fields: Fields, { resume, prefix, range }: Request, url: string): Head {
  const encoding = field(fields, 'content-encoding');
  if (encoding && encoding !== 'identity') {
    throw new CfstoreError(
      'NETWORK',
      `${url} came with the encoding ${encoding}, which was not asked for`,
      'Serve it as it is.',
    );
  }
  const { etag, lastModified } = versionOf(fields);
  const head: Head = { offset: 0, size: Number(field(fields, 'content-length')) || undefined, etag, lastModified };
  if (status === 200) return head;

  const [, first, last, total] =
    /^bytes (\d+)-(\d+)\/(\d+)$/.exec(field(fields, 'content-range') ?? '')?.map(Number) ?? [];
  const sameFile =
    !resume || ((resume.size ?? total) === total && (!resume.etag || !head.etag || resume.etag === head.etag));
  if (
    first !== (resume?.offset ?? range?.start ?? 0) ||
    !sameFile ||
    (!prefix && last !== Math.min(range?.end ?? Number.POSITIVE_INFINITY, total as number) - 1)
  ) {
    throw new ResumeRefused(`${url} came with a range that was not asked for`);
  }
  return { ...head, offset: first, size: total, partial: true };
}

/** Validators come from a time in whole seconds, so those of a file written this second could outlive its content. */
function versionOf(fields: Fields): Pick<Head, 'etag' | 'lastModified'> {
  const lastModified = field(fields, 'last-modified');
  const isTooNew = lastModified !== undefined && lastModified === field(fields, 'date');
  return isTooNew ? {} : { etag: field(fields, 'etag'), lastModified };
}

function retryAfter(fields: Fields): number {
  const value = field(fields, 'retry-after') ?? '';
  // A date counts from the server's clock, since ours may be wrong.
  const now = Date.parse(field(fields, 'date') ?? '') || Date.now();
  return Math.max(0, (/^\d+$/.test(value) ? 1000 * Number(value) : Date.parse(value) - now) || 0);
}

export function statusError(status: number, fields: Fields, url: string): CfstoreError {
  const problem = `${status} from ${url}`;
  if (ABSENT.includes(status)) return new CfstoreError('NOT_FOUND', problem);
  if (status === 416) return new ResumeRefused(problem);
  if ([408, 425, 429].includes(status) || (status >= 500 && !PERMANENT_SERVER_ERRORS.includes(status))) {
    return new TransientError(problem, { overload: OVERLOADED.includes(status), retryAfter: retryAfter(fields) });
  }
  const remedies: Record<number, string | undefined> = {
    400: 'The server may want a client certificate.',
    401: 'Check the credentials in the URL or the headers.',
    407: "Check the proxy's credentials.",
  };
  return new CfstoreError('NETWORK', problem, remedies[status]);
}

export function connectionError(error: NodeJS.ErrnoException, url: string): CfstoreError {
  const { code = '' } = error;
  // OpenSSL's own message runs over several lines, and names its source files.
  const reason = (error as { reason?: string }).reason ?? (error.message || code);
  if (/CERT|SELF_SIGNED|UNABLE_TO_VERIFY|UND_ERR_PRX_TLS|UNKNOWN_CA/.test(code)) {
    return new CfstoreError(
      'NETWORK',
      `TLS with ${url} failed: ${reason}`,
      'Check --ca-file, the client certificate and the clock.',
    );
  }
  if (/^ERR_SSL_(WRONG_VERSION|.*ALERT_HANDSHAKE|PACKET_LENGTH)/.test(code))
    return new CfstoreError('NETWORK', `TLS with ${url} failed: ${reason}`);
  if (/Proxy.*\(4\d\d\)/.test(reason))
    return new CfstoreError('NETWORK', `the proxy refused ${url}: ${reason}`, 'Check its credentials and rules.');
  return new TransientError(`the connection to ${url} failed (${reason})`, {
    overload: /^(EMFILE|ENFILE|ECONNRESET|UND_ERR_SOCKET)$/.test(code),
  });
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
