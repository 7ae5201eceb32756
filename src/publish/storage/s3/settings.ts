/* Where a bucket is and how to sign for it, from its `s3://` address and AWS's usual variables alone. */
import { CfstoreError } from '../../../errors.js';
import { parseHttpUrl } from '../../../remote/transport/http/urls.js';
import { quote } from '../../../text.js';

export interface BucketSettings {
  /** `s3://BUCKET/PREFIX`, in its plain form. */
  location: string;
  bucket: string;
  /** Empty, or it ends in a slash. */
  prefix: string;
  /** The bucket's own URL, with no slash at its end. */
  url: string;
  region: string;
  credentials: { accessKeyId: string; secretAccessKey: string; sessionToken: string | undefined };
  caFile: string | undefined;
}

const ADDRESS_FORM = 'Write it as s3://BUCKET/PREFIX, and give the server in $AWS_ENDPOINT_URL.';

/** The first that is set. Files of variables leave spaces, line ends and quotes around a value, which never has them. */
function variable(env: NodeJS.ProcessEnv, ...names: string[]): { name: string; value: string } | undefined {
  const values = names.map((name) => ({ name, value: (env[name] ?? '').trim().replace(/^(["'])(.*)\1$/s, '$2') }));
  return values.find(({ value }) => value !== '');
}

function credential(env: NodeJS.ProcessEnv, name: string): string | undefined {
  const value = variable(env, name)?.value;
  if (value === undefined || /^[\x20-\x7e]+$/.test(value)) return value;
  throw new CfstoreError('USAGE', `$${name} has a line break, or a character that is not ASCII`, 'Set it again.');
}

function requiredCredential(env: NodeJS.ProcessEnv, name: string): string {
  const value = credential(env, name);
  if (value !== undefined) return value;
  const remedy = 'Set $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY; no profile or metadata service is asked.';
  throw new CfstoreError('USAGE', `$${name} is empty or not set`, remedy);
}

function parseAddress(address: string): { bucket: string; parts: string[] } {
  const [, bucket, path = ''] = /^s3:\/\/([a-z\d][\w.-]{0,254})(?:\/(.*))?$/is.exec(address.trim()) ?? [];
  // It may have a password where the bucket belongs, so it is not quoted.
  if (!bucket) throw new CfstoreError('USAGE', 'the destination does not name a bucket', ADDRESS_FORM);
  const parts = path.replace(/\/$/, '').split('/');
  if (path !== '' && parts.some((part) => /^\.{0,2}$|\p{Cc}|\p{Cs}/u.test(part))) {
    const problem = `the prefix ${quote(path)} has a part that is empty, "." or "..", or has a control character`;
    throw new CfstoreError('USAGE', problem, ADDRESS_FORM);
  }
  return { bucket, parts: path === '' ? [] : parts };
}

function bucketUrl(bucket: string, region: string, env: NodeJS.ProcessEnv): string {
  const names = ['AWS_ENDPOINT_URL_S3', 'AWS_ENDPOINT_URL'];
  const endpoint = variable(env, ...names);
  if (endpoint) {
    const url = parseHttpUrl(endpoint.value, `$${endpoint.name}`);
    if (url.username || url.password || url.search || url.hash)
      throw new CfstoreError('USAGE', `$${endpoint.name} has more than a server and a path`, 'Leave out the rest.');
    return `${url.origin}${url.pathname.replace(/\/+$/, '')}/${bucket}`;
  }
  // A secret that a job was not given arrives empty, and must not send the release to another company.
  const empty = names.find((name) => env[name] !== undefined);
  if (empty) throw new CfstoreError('USAGE', `$${empty} is empty`, 'Give it the server, or unset it for Amazon S3.');
  const host = `s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`;
  // Amazon's certificates cover no bucket with a dot in its name.
  return /^[a-z\d-]+$/.test(bucket) ? `https://${bucket}.${host}` : `https://${host}/${bucket}`;
}

export function bucketSettings(address: string, env: NodeJS.ProcessEnv = process.env): BucketSettings {
  const { bucket, parts } = parseAddress(address);
  const { name, value: region = 'us-east-1' } = variable(env, 'AWS_REGION', 'AWS_DEFAULT_REGION') ?? {};
  if (!/^[\w-]{1,63}$/.test(region))
    throw new CfstoreError('USAGE', `$${name} is not the name of a region`, 'Use one like eu-west-1.');
  return {
    location: ['s3:/', bucket, ...parts].join('/'),
    bucket,
    prefix: parts.map((part) => `${part}/`).join(''),
    url: bucketUrl(bucket, region, env),
    region,
    credentials: {
      accessKeyId: requiredCredential(env, 'AWS_ACCESS_KEY_ID'),
      secretAccessKey: requiredCredential(env, 'AWS_SECRET_ACCESS_KEY'),
      sessionToken: credential(env, 'AWS_SESSION_TOKEN'),
    },
    caFile: variable(env, 'AWS_CA_BUNDLE')?.value,
  };
}
