/* What a store and a cache need to know of each file of a repository, by its path. */

const NAMED_BY_CONTENT = /^(objects\/.*\.(filez|dirtree|dirmeta|commit)$|bags\/|delta-routes\/)/;
const DELTA_PART = /^deltas\/.*\/\d+$/;
const TEXT = /^(config$|refs\/)/;

/** Whether a write may take the place of something else. Such a file is worth a condition, and the others are not. */
export function isReplaceable(path: string): boolean {
  return !NAMED_BY_CONTENT.test(path) && !DELTA_PART.test(path) && !path.startsWith('summaries/');
}

/** No `Content-Encoding` goes with a `.gz`, since Flatpak unpacks it itself. */
export function servingHeaders(path: string): Record<string, string> {
  const isImmutable = NAMED_BY_CONTENT.test(path) || DELTA_PART.test(path);
  const binary = path.endsWith('.gz') ? 'application/gzip' : 'application/octet-stream';
  return {
    'content-type': TEXT.test(path) ? 'text/plain; charset=utf-8' : binary,
    'cache-control': isImmutable ? 'max-age=31536000, immutable' : 'no-cache',
  };
}
