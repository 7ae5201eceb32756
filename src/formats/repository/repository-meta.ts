/* `meta.json`, which says how a composefs repository names objects and writes images. */
import { CfstoreError, malformed } from '../../errors.js';
import { quote } from '../../text.js';
import type { Algorithm } from '../ids.js';

const V1_EROFS = 'v1_erofs';

export interface RepositoryMeta {
  algorithm: Algorithm;
  /** The format of the images that are written into it. */
  imageVersion: 0 | 1;
  /** Features that a program must know before it writes. With any here, the repository is read-only. */
  unknownFeatures: string[];
}

function algorithmName(algorithm: Algorithm): string {
  return `fsverity-${algorithm}-12`;
}

/** The bytes that `cfsctl init` writes. */
export function encodeRepositoryMeta(algorithm: Algorithm): Buffer {
  const meta = {
    version: 1,
    algorithm: algorithmName(algorithm),
    features: { compatible: [], 'read-only-compatible': [V1_EROFS], incompatible: [] },
    erofs_formats: { default: 1 },
  };
  return Buffer.from(`${JSON.stringify(meta, null, 2)}\n`);
}

function field(value: unknown, key: string): unknown {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>)[key] : undefined;
}

function unsupported(what: string): CfstoreError {
  return new CfstoreError('UNSUPPORTED', `it needs ${what}`, 'Use a newer cfstore.');
}

export function parseRepositoryMeta(bytes: Buffer): RepositoryMeta {
  let meta: unknown;
  try {
    meta = JSON.parse(bytes.toString());
  } catch {
    throw malformed('it is not JSON');
  }
  const features = (kind: string): string[] => {
    const list = field(field(meta, 'features'), kind) ?? [];
    if (!Array.isArray(list) || list.some((name) => typeof name !== 'string'))
      throw malformed(`"${kind}" is not a list of names`);
    return list;
  };

  const version = field(meta, 'version');
  const name = field(meta, 'algorithm');
  if (typeof version !== 'number' || typeof name !== 'string') throw malformed('it has no version or no algorithm');
  if (version > 1) throw unsupported(`repository version ${version}`);
  const algorithm = (['sha256', 'sha512'] as const).find((candidate) => algorithmName(candidate) === name);
  if (!algorithm) throw unsupported(`the algorithm ${quote(name)}`);
  const [incompatible] = features('incompatible');
  if (incompatible !== undefined) throw unsupported(`the feature ${quote(incompatible)}`);

  return {
    algorithm,
    // Format 2 has no published layout to match, and whatever reads it also reads format 1.
    imageVersion: field(field(meta, 'erofs_formats'), 'default') === 0 ? 0 : 1,
    unknownFeatures: features('read-only-compatible').filter((feature) => feature !== V1_EROFS),
  };
}
