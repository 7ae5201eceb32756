import type { CommitInfo } from '../store/browse/show.js';
import { describeEndOfLife } from '../store/refs/end-of-life-text.js';
import { formatTime, printable, shellWord } from '../text.js';
import { table } from './table.js';

export function describeCommit(info: CommitInfo): string[] {
  const { signers, signatures } = info;
  const unchecked =
    signatures.length > 0 ? `not checked (it has signatures for ${[...new Set(signatures)].join(', ')})` : 'nobody';
  const rows = [
    ['commit', info.commit],
    ['parent', info.parent],
    ['date', formatTime(info.timestamp)],
    ['version', info.version],
    ['part of', info.partOf?.commit],
    ['subpaths', info.partOf?.subpaths.map(shellWord).join(' ')],
    ['end of life', info.endOfLife && describeEndOfLife(info.endOfLife)],
    ['bound to', info.refBindings?.join(', ')],
    ['collection', info.collection],
    ['image', info.image],
    ['source', info.origin && (info.origin.remote ?? info.origin.location)],
    ...signers.map(({ engine, key, name, time }) => [
      'signed by',
      [name, `${engine} key ${key}`, time && formatTime(time)].filter(Boolean).join(', '),
    ]),
    ['signed by', signers.length === 0 && unchecked],
  ];
  const message = [info.subject, info.body]
    .filter(Boolean)
    .flatMap((text) => ['', ...text.split('\n').map((line) => `    ${printable(line)}`)]);
  return [...table(rows.filter((row): row is string[] => Boolean(row[1]))), ...message];
}
