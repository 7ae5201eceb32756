/* A real S3 server on loopback, and a relay before it that logs each request and can misbehave. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { Agent, createServer, request as httpRequest } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { AwsClient } from 'aws4fetch';
import { freePort, waitForPort } from './nginx.js';
import { S3_SERVER } from './peers.js';

export const CREDENTIALS = { accessKeyId: 'test-key', secretAccessKey: 'test/secret+of-no-worth' };

/** The environment of a job that uses the server at `url`, and nothing of this machine's own account. */
export function s3Variables(url) {
  return {
    AWS_ENDPOINT_URL_S3: url,
    AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
    AWS_SESSION_TOKEN: '',
    AWS_REGION: 'us-east-1',
    AWS_CA_BUNDLE: '',
    no_proxy: '127.0.0.1',
  };
}

/** Each folder of `data` is a bucket, and each object a file there. Anyone may read the bucket `fleet`. */
export async function startS3(data) {
  const port = await freePort();
  mkdirSync(join(data, 'fleet'), { recursive: true });
  const env = { ROOT_ACCESS_KEY: CREDENTIALS.accessKeyId, ROOT_SECRET_KEY: CREDENTIALS.secretAccessKey };
  const args = ['--quiet', '--keep-alive', '--port', `127.0.0.1:${port}`, 'posix', data];
  const child = spawn(S3_SERVER, args, { env, stdio: 'ignore' });
  const exited = once(child, 'exit');
  await waitForPort(port, child);
  const url = `http://127.0.0.1:${port}`;
  const client = new AwsClient({ ...CREDENTIALS, service: 's3', region: 'us-east-1', retries: 0 });
  const ask = (path, init) => client.fetch(`${url}/fleet${path}`, init);
  const everyone = { Effect: 'Allow', Principal: '*', Action: 's3:GetObject', Resource: 'arn:aws:s3:::fleet/*' };
  const answer = await ask('?policy', { method: 'PUT', body: JSON.stringify({ Statement: [everyone] }) });
  if (!answer.ok) throw new Error(`the S3 server refuses its policy: ${await answer.text()}`);
  const close = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  return { url, ask, close };
}

/**
 * Set `intercept` to misbehave. It gets the request, and `pass`, which takes that to the server and gives the answer.
 * It returns an answer, null to hang up, or undefined to let the request pass.
 */
export async function startS3Relay(target) {
  const agent = new Agent({ keepAlive: true });
  const server = createServer(async (incoming, response) => {
    try {
      const { method, url, headers } = incoming;
      const { pathname, searchParams: query } = new URL(url, target);
      const body = await buffer(incoming);
      const request = { method, key: decodeURIComponent(pathname).replace(/^\/[^/]*\/?/, ''), query, headers, body };
      const entry = { method, key: request.key, query, sent: body.length, received: 0 };
      relay.log.push(entry);
      const pass = async () => {
        const [answer] = await once(httpRequest(target, { method, path: url, headers, agent }).end(body), 'response');
        return { status: answer.statusCode, headers: answer.headers, body: await buffer(answer) };
      };
      const changed = await relay.intercept?.(request, pass);
      const answer = changed === undefined ? await pass() : changed;
      entry.received = answer.body?.length ?? 0;
      const { 'transfer-encoding': _, ...fields } = answer.headers ?? {};
      if (method !== 'HEAD') fields['content-length'] = entry.received;
      response.writeHead(answer.status, fields).end(answer.body);
    } catch {
      response.destroy();
    }
  });
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const relay = {
    url: `http://127.0.0.1:${server.address().port}`,
    log: [],
    intercept: null,
    close() {
      server.closeAllConnections();
      server.close();
      agent.destroy();
    },
  };
  return relay;
}

export function s3Error(status, code, message = 'As the test wishes.') {
  return { status, body: Buffer.from(`<Error><Code>${code}</Code><Message>${message}</Message></Error>`) };
}
