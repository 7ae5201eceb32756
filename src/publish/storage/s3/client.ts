/* Signed requests to one bucket. They take a pull's way through proxies and TLS, and its retries and slow-downs. */
import { hash } from 'node:crypto';
import { Agent, request as httpRequest, type IncomingHttpHeaders } from 'node:http';
import type { Socket } from 'node:net';
import { AwsV4Signer } from 'aws4fetch';
import { type CfstoreError, hasCode } from '../../../errors.js';
import { MiB, tooLarge } from '../../../formats/limits.js';
import { parseFailure } from '../../../formats/s3.js';
import { notify, type OperationOptions } from '../../../operation.js';
import { retryAfter } from '../../../remote/transport/http/responses.js';
import { withRetries } from '../../../remote/transport/retry.js';
import { Dialer, HTTP1, type Line } from '../../../remote/transport/sockets/dialer.js';
import { connectionError } from '../../../remote/transport/sockets/failures.js';
import { withAdaptiveConcurrency } from '../../../remote/transport/throttles.js';
import { TransientError, type Transport } from '../../../remote/transport/transport.js';
import { RETRY_REMEDY, refusal } from './failures.js';
import type { BucketSettings } from './settings.js';

/** The milliseconds of silence after which a request is retried. */
const TIMEOUT = 25_000;
const IDLE_TIME = 4000;
const RETRIES = { time: 60_000, count: 8 };
const NOTICE_INTERVAL = 10_000;
const CONCURRENCY = 32;
/** A page of a listing has a thousand keys, each of at most 1,024 bytes before it is encoded. */
const MAX_XML_SIZE = 8 * MiB;

export interface Call<T> {
  method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE';
  /** From the prefix. Without one, the call is about the bucket. */
  path?: string;
  query?: Record<string, string>;
  headers?: Record<string, string>;
  body?: Buffer;
  /** The most bytes that a successful answer may have. */
  limit?: number;
  /** Statuses besides 2xx that are answers, and not failures. */
  expect?: number[];
  /** Runs before each attempt, and may throw to prevent it. */
  guard?: () => Promise<void>;
  /** Makes the result. If it finds the answer malformed, the request is tried again. */
  read(answer: Answer): T;
  signal?: AbortSignal | undefined;
}

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  body: Buffer;
  /** An earlier attempt may have taken effect unseen. */
  isRepeat: boolean;
}

/** S3 reads a bare `+` as a space, and signs these five others encoded. */
export function encodeKey(key: string): string {
  const encode = (part: string): string =>
    encodeURIComponent(part).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
  return key.split('/').map(encode).join('/');
}

export class S3Client {
  readonly settings: BucketSettings;
  readonly #dialer: Dialer;
  readonly #line: Line;
  readonly #agent = new Agent({ keepAlive: true, timeout: IDLE_TIME });
  readonly #signingKeys = new Map<string, ArrayBuffer>();
  /** The transports pass on only a path, so each call is known to them by a number. */
  readonly #attempts = new Map<string, () => Promise<void>>();
  readonly #transport: Transport;
  #serial = 0;

  constructor(settings: BucketSettings, options: OperationOptions, retries: number = RETRIES.count) {
    this.settings = settings;
    const connection = {
      caFile: settings.caFile,
      client: undefined,
      permissive: false,
      proxy: undefined,
      http2: false,
    };
    this.#dialer = new Dialer(connection, TIMEOUT);
    this.#line = this.#dialer.lineTo(new URL(settings.url).origin, false);
    const createConnection = (_: unknown, done: (error: unknown, socket?: Socket) => void): void =>
      void this.#line.connect(HTTP1).then((socket) => done(null, socket), done);
    Object.assign(this.#agent, { createConnection });

    let nextNotice = 0;
    const onRetry = ({ problem }: TransientError): void => {
      if (performance.now() < nextNotice) return;
      nextNotice = performance.now() + NOTICE_INTERVAL;
      notify(options, `${problem}; retrying`);
    };
    const attempts: Transport = { get: ({ path }) => (this.#attempts.get(path) as () => Promise<void>)() };
    const throttled = withAdaptiveConcurrency(attempts, { initial: CONCURRENCY, maximum: CONCURRENCY, scale: () => 1 });
    this.#transport = withRetries(throttled, { time: RETRIES.time, count: retries, onRetry });
  }

  async send<T>(call: Call<T>): Promise<T> {
    const number = String(this.#serial++);
    let [result, attempts]: [T | undefined, number] = [undefined, 0];
    this.#attempts.set(number, async () => {
      call.signal?.throwIfAborted();
      await call.guard?.();
      const isRepeat = attempts++ > 0;
      result = this.#interpret(call, { ...(await this.#explained(call, await this.#exchange(call))), isRepeat });
    });
    try {
      await this.#transport.get({ path: number, signal: call.signal, open: () => ({ write: () => undefined }) });
      return result as T;
    } finally {
      this.#attempts.delete(number);
    }
  }

  close(): void {
    this.#agent.destroy();
    this.#dialer.close();
  }

  /** The refusal of a HEAD has no body to say why, so the same is asked with a GET. */
  async #explained(call: Call<unknown>, answer: Omit<Answer, 'isRepeat'>): Promise<Omit<Answer, 'isRepeat'>> {
    if (call.method !== 'HEAD' || ![400, 403, 409].includes(answer.status)) return answer;
    const again = await this.#exchange({ ...call, method: 'GET', headers: { range: 'bytes=0-0' } });
    if (again.status === answer.status) return again;
    throw new TransientError(`the store answers HEAD ${call.path} with ${answer.status}`, { remedy: RETRY_REMEDY });
  }

  #interpret<T>(call: Call<T>, answer: Answer): T {
    const { status, headers, body } = answer;
    const what = `${call.method} ${call.path ?? `of the bucket ${this.settings.bucket}`}`;
    const refuse = (): CfstoreError =>
      refusal(this.settings, what, {
        status,
        failure: parseFailure(body),
        region: headers['x-amz-bucket-region'],
        retryAfter: retryAfter(headers),
      });
    if (status >= 300 && !call.expect?.includes(status)) throw refuse();
    // Stores also answer 404 for a bucket or an account that they do not have.
    if (status === 404 && !/^(NoSuchKey|NoSuchUpload|NotFound)$/.test(parseFailure(body)?.code ?? 'NotFound'))
      throw refuse();
    try {
      return call.read(answer);
    } catch (error) {
      if (!hasCode(error, 'MALFORMED')) throw error;
      if (parseFailure(body)) throw refuse();
      throw new TransientError(`the answer to ${what} cannot be read: ${error.problem}`, { remedy: RETRY_REMEDY });
    }
  }

  async #sign({ method, path, query = {}, headers, body }: Call<unknown>): Promise<[URL, Record<string, string>]> {
    const { url: base, prefix, region, credentials } = this.settings;
    const fields = Object.entries(query).map(([name, value]) => `${name}=${encodeKey(value).replaceAll('/', '%2F')}`);
    const key = path === undefined ? '' : `/${encodeKey(prefix + path)}`;
    const signed = await new AwsV4Signer({
      ...credentials,
      method,
      url: `${base}${key}${fields.length > 0 ? '?' : ''}${fields.join('&')}`,
      // With its hash in the signature, the store refuses a body that was damaged on the way.
      headers: { ...headers, 'x-amz-content-sha256': hash('sha256', body ?? '') },
      service: 's3',
      region,
      cache: this.#signingKeys,
    }).sign();
    return [signed.url, Object.fromEntries(signed.headers)];
  }

  async #exchange(call: Call<unknown>): Promise<Omit<Answer, 'isRepeat'>> {
    const { method, body, limit = MAX_XML_SIZE, signal } = call;
    const [url, headers] = await this.#sign(call);
    const { origin, authority, proxy, isForwarded } = this.#line;
    headers.host = authority;
    if (method === 'PUT' || method === 'POST') headers['content-length'] = String(body?.length ?? 0);
    if (isForwarded && proxy?.authorization) headers['proxy-authorization'] = proxy.authorization;
    const path = isForwarded ? url.href : url.pathname + url.search;

    return new Promise((resolve, reject) => {
      const outgoing = httpRequest({ agent: this.#agent, method, path, headers, signal });
      const fail = (error: Error): void => {
        outgoing.destroy();
        const known = connectionError(error, origin, 'Check $AWS_CA_BUNDLE and the clock.');
        const isTransient = known instanceof TransientError;
        const worded = isTransient && new TransientError(known.problem, { ...known, remedy: RETRY_REMEDY });
        reject(signal?.aborted ? signal.reason : worded || known);
      };
      outgoing.setTimeout(TIMEOUT, () => fail(new Error(`nothing came for ${TIMEOUT / 1000} s`)));
      outgoing.on('error', fail).on('response', (response) => {
        const status = response.statusCode as number;
        const most = status < 300 ? limit : MAX_XML_SIZE;
        const chunks: Buffer[] = [];
        let length = 0;
        response.on('error', fail).on('data', (chunk: Buffer) => {
          length += chunk.length;
          chunks.push(chunk);
          if (Math.max(length, Number(response.headers['content-length'] ?? 0)) > most) fail(tooLarge('it', most));
        });
        response.on('end', () => resolve({ status, headers: response.headers, body: Buffer.concat(chunks) }));
      });
      outgoing.end(body);
    });
  }
}
