import { type Checksum, fanOut, isChecksum } from '../ids.js';

export type MetadataType = 'commit' | 'dirtree' | 'dirmeta';

/** The ref whose commit describes a repository, and is no content of it. */
export const METADATA_REF = 'ostree-metadata';

const FRAGMENT = /^[\p{L}\p{N}_][-.\p{L}\p{N}_]*$/u;

export function isRefFragment(text: string): boolean {
  return FRAGMENT.test(text);
}

/** A ref as a server names it. Sixty-four hex digits are always a commit id. */
export function isRef(text: string): boolean {
  return !isChecksum(text) && text.split('/').every(isRefFragment);
}

/** `ref` or `remote:ref`. */
export function isRefspec(text: string): boolean {
  const colon = text.indexOf(':');
  return isRef(text.slice(colon + 1)) && (colon < 0 || isRefFragment(text.slice(0, colon)));
}

export function isCollectionId(text: string): boolean {
  return text.length <= 255 && /^[A-Za-z_]\w*(\.[A-Za-z_]\w*)+$/.test(text);
}

export function ostreeObjectPath(id: Checksum, extension: MetadataType | 'file' | 'filez' | 'commitmeta'): string {
  return `objects/${fanOut(id)}.${extension}`;
}
