import { generateKeyPairSync } from 'node:crypto';

/** A new key, with its halves as PEM and its public half as libostree takes it. */
export function ed25519Key() {
  const { privateKey, publicKey } = generateKeyPairSync('ed25519');
  return {
    privateKey,
    secret: privateKey.export({ type: 'pkcs8', format: 'pem' }),
    shared: publicKey.export({ type: 'spki', format: 'pem' }),
    base64: Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url').toString('base64'),
  };
}
