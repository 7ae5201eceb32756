import { createRequire } from 'node:module';

/** Loads a module at its first use. Those for TLS, HTTP/2 and SOCKS are slow to load, and not every pull needs them. */
export const load: (name: string) => unknown = createRequire(import.meta.url);
