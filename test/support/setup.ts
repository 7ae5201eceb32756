import fc from 'fast-check';

// Tests must not depend on how full this disk is, or on the keys, authorities and proxies of this machine.
Object.assign(process.env, {
  CFSTORE_RESERVE: '0',
  CFSTORE_OSTREE_DIRS: '/nonexistent',
  OSTREE_GPG_HOME: '/nonexistent',
});
for (const name of Object.keys(process.env))
  if (/^((https?|all|no)_proxy|SSL_CERT_FILE)$/i.test(name)) delete process.env[name];

// Every run tries the same cases. Set SEED to try others.
fc.configureGlobal({ seed: Number(process.env.SEED ?? 1) });
