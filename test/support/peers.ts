import { homedir } from 'node:os';
import { join } from 'node:path';

/** Where `unpack-peers` puts a recent `ostree`, `mkcomposefs` and `composefs-info`. */
export const PEERS = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'cfstore/peers');
