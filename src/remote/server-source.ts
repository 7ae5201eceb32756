import { CfstoreError, withContext } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import { MAX_METADATA_SIZE } from '../formats/limits.js';
import { parseSummary, type Summary } from '../formats/ostree/summary.js';
import { quote } from '../text.js';
import { archiveFiles } from './archive.js';
import { httpTransport } from './http.js';
import { fetchMode, fetchRefFile, isArchiveMode, type Source, unknownRef } from './source.js';
import { orAbsent, readAll } from './transport.js';

const CONCURRENCY = 32;

export async function openServerSource(url: URL, signal: AbortSignal | undefined): Promise<Source> {
  const label = url.origin + url.pathname;
  const traffic = { requests: 0, bytes: 0 };
  const transport = await httpTransport(url, traffic, CONCURRENCY);
  let summary: Summary | null;
  try {
    const mode = await fetchMode(transport, label, signal);
    if (!isArchiveMode(mode)) {
      throw new CfstoreError(
        'UNSUPPORTED',
        `${label} has the mode ${quote(mode)}`,
        'Only an archive repository can be served.',
      );
    }
    try {
      const bytes = await orAbsent(readAll(transport, { path: 'summary', signal }, MAX_METADATA_SIZE));
      summary = bytes && parseSummary(bytes);
    } catch (error) {
      throw withContext(error, `cannot read the summary of ${label}`);
    }
  } catch (error) {
    await transport.close();
    throw error;
  }

  async function resolveRef(ref: string): Promise<Checksum> {
    const commit = summary
      ? summary.refs.find(({ name }) => name === ref)?.head.commit
      : await fetchRefFile(transport, `refs/heads/${encodeURI(ref)}`, signal);
    if (!commit) throw unknownRef(label, ref, summary?.refs.map(({ name }) => name) ?? []);
    return commit;
  }
  return { label, concurrency: CONCURRENCY, traffic, transport, fetchFile: archiveFiles(transport), resolveRef };
}
