/* What a store's refusal means, and whether asking again could help. */
import { CfstoreError, type ErrorCode } from '../../../errors.js';
import type { S3Failure } from '../../../formats/s3.js';
import { isTransientStatus } from '../../../remote/transport/http/responses.js';
import { TransientError } from '../../../remote/transport/transport.js';
import type { BucketSettings } from './settings.js';

export const RETRY_REMEDY = 'Check $AWS_ENDPOINT_URL and the network, and run the command again.';

/** S3 asks for these to be tried again, though their statuses are 200, 400 or 409. */
const TRANSIENT = /^(RequestTimeout|InternalError|ServiceUnavailable|OperationAborted|ConditionalRequestConflict)$/;
const SLOW_DOWN = /^(SlowDown|Throttling|TooManyRequests|RequestLimitExceeded)/;

const KNOWN: [code: RegExp, ErrorCode, remedy: string][] = [
  [/^NoSuchBucket$/, 'NOT_FOUND', 'Check its name and $AWS_ENDPOINT_URL, or create it.'],
  [
    /^InvalidAccessKeyId$|UserNotFound$/,
    'PERMISSION',
    'Check $AWS_ACCESS_KEY_ID, $AWS_SESSION_TOKEN and $AWS_ENDPOINT_URL.',
  ],
  [/^SignatureDoesNotMatch$/, 'PERMISSION', 'Check $AWS_SECRET_ACCESS_KEY.'],
  [/Token/, 'PERMISSION', 'Get new credentials, and check $AWS_SESSION_TOKEN.'],
  [/^RequestTimeTooSkewed$/, 'PERMISSION', "Set this machine's clock."],
  [
    /^NotImplemented$/,
    'NETWORK',
    'Use a store that has conditional writes, and the rest of what docs/publishing.md lists.',
  ],
  [/^AuthorizationHeaderMalformed$|Redirect$/, 'NETWORK', 'Check $AWS_REGION and $AWS_ENDPOINT_URL.'],
];

export interface Refused {
  status: number;
  failure: S3Failure | null;
  /** Where the store says that the bucket is. */
  region?: string | string[] | undefined;
  /** Milliseconds. */
  retryAfter?: number;
}

/** `what` names the request. */
export function refusal(settings: BucketSettings, what: string, refused: Refused): CfstoreError {
  const { status, failure, region, retryAfter } = refused;
  const code = failure?.code ?? '';
  const { secretAccessKey, sessionToken = secretAccessKey } = settings.credentials;
  const said = [secretAccessKey, sessionToken]
    .reduce((text, secret) => text.replaceAll(secret, '…'), failure ? ` (${code}: ${failure.message})` : '')
    .replace(/^(.{200}).+/s, '$1…)');
  const problem = `${new URL(settings.url).host} answers ${what} with ${status}${said}`;

  const overload = status === 429 || status === 503 || SLOW_DOWN.test(code);
  if (overload || isTransientStatus(status) || TRANSIENT.test(code))
    return new TransientError(problem, { overload, retryAfter, remedy: RETRY_REMEDY });
  if (typeof region === 'string' && region !== settings.region && /^[\w-]{1,63}$/.test(region))
    return new CfstoreError('NETWORK', problem, `Set $AWS_REGION to ${region}.`);
  const [, kind, remedy] = KNOWN.find(([pattern]) => pattern.test(code)) ?? [];
  if (kind) return new CfstoreError(kind, problem, remedy);
  if (status === 401 || status === 403 || code === 'AccessDenied')
    return new CfstoreError('PERMISSION', problem, 'The key must be allowed to list, get, put and delete there.');
  return new CfstoreError('NETWORK', problem, 'Check that $AWS_ENDPOINT_URL names an S3 service.');
}
