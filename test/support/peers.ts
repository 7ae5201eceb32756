import { homedir } from 'node:os';
import { join } from 'node:path';

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'cfstore');

/** Where `unpack-peers` puts a recent `ostree`, `mkcomposefs` and `composefs-info`. */
export const PEERS = join(CACHE, 'peers');

/** `install-cfsctl` builds these. */
export const CFSCTL = join(CACHE, 'cfsctl/bin/cfsctl');
export const SETUP_ROOT = join(CACHE, 'cfsctl/bin/composefs-setup-root');

/** `install-s3-server` builds it. */
export const S3_SERVER = join(CACHE, 's3-server/versitygw');
