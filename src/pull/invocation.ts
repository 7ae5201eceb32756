/* A pull's options as words, for the commands that messages suggest. Each secret gives way to a placeholder. */

import { existsSync } from 'node:fs';
import { flagOf, type Row, rowsOf, type TableName } from '../options/table.js';
import { isUrl, maskedLocation } from '../remote/transport/http/urls.js';
import type { PullWords } from '../store/refs/end-of-life.js';
import type { PullOptions, PullRequest } from './request.js';
import { localName, type Target } from './targets.js';

export interface Invocation {
  source: string;
  keys: string[];
  /** The keys, and all else that is needed to reach the source and to trust it. */
  sourceFlags: string[];
  /** How a commit is fetched and let in. */
  pullFlags: string[];
}

/** How an option that may hold a secret is shown. */
const MASKS: Record<string, ((value: string) => string) | undefined> = {
  contentUrl: maskedLocation,
  proxy: maskedProxy,
  header: (header) => `${header.split(':')[0]}: …`,
};
/** These choose what is pulled, so each suggestion has its own. */
const CHOICES = ['all', 'prune', 'subpath', 'as'];

export function invocationOf(location: string, options: PullOptions): Invocation {
  const wordsOf = ([name, row]: [string, Row]): string[] => {
    const given = options[name as keyof PullOptions];
    if (!row.value) return row.help && given === (row.kind === 'flag') ? [flagOf(name, row)] : [];
    // A key or a path that names no file may be the secret itself.
    const placeholder = row.kind === 'key' ? 'KEY' : row.kind === 'path' && 'FILE';
    const show = (value: string): string =>
      MASKS[name]?.(value) ?? (placeholder && !existsSync(value) ? placeholder : value);
    return [given ?? []].flat().flatMap((value) => [flagOf(name, row), show(String(value))]);
  };
  const flagsOf = (table: TableName, without: TableName): string[] => {
    const left = [...CHOICES, ...Object.keys(rowsOf(without))];
    return Object.entries(rowsOf(table)).flatMap((entry) => (left.includes(entry[0]) ? [] : wordsOf(entry)));
  };
  const [keys, trust] = [flagsOf('keys', 'operation'), flagsOf('trust', 'keys')];
  const sourceFlags = [...keys, ...trust, ...flagsOf('inspect', 'operation')];
  return { source: maskedLocation(location), keys, sourceFlags, pullFlags: flagsOf('pull', 'listRemoteRefs') };
}

/** The pull of one target, without its ref and its subpaths. */
export function pullWords({ invocation, origin }: PullRequest, { ref, name }: Target): PullWords {
  const isRenamed = name !== null && (ref === null || name !== localName(ref, origin.remote));
  const { source, sourceFlags, pullFlags } = invocation;
  return { source, sourceFlags, targetFlags: [...pullFlags, ...(isRenamed ? ['--as', name] : [])] };
}

/** A proxy is not shown as a parsed URL, which would forget the port 80. */
function maskedProxy(proxy: string): string {
  const hostStart = isUrl(proxy) ? proxy.indexOf('://') + 3 : 0;
  const [host = ''] = proxy.slice(Math.max(hostStart, proxy.lastIndexOf('@') + 1)).split(/[?#]/);
  const isPlain = /^([\w.-]*|\[.*\])(:\d+)?(\/.*)?$/.test(host);
  return `${proxy.slice(0, hostStart)}${proxy.includes('@') ? '…@' : ''}${isPlain ? host : '…'}`;
}
