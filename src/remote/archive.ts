import { malformed } from '../errors.js';
import type { Checksum } from '../formats/ids.js';
import {
  archiveHeaderLength,
  type FileHeader,
  HEADER_PREFIX_SIZE,
  parseArchiveHeader,
  truncatedHeader,
} from '../formats/ostree/file.js';
import { ostreeObjectPath } from '../formats/ostree/names.js';
import type { Receiver } from '../store/ingest.js';
import type { Transport } from './transport.js';

/** Called once a file's header is known, and again if the file has to start over. */
export type OpenFile = (header: FileHeader, deflated: boolean) => Receiver;

export type FileFetcher = (id: Checksum, open: OpenFile, signal: AbortSignal | undefined) => Promise<void>;

/** No encoder needs more, but an endless run of empty blocks would be valid deflate. */
function maxDeflatedSize(size: number): number {
  return size * 1.25 + 64 * 1024;
}

/** Reads `.filez` objects: a header, then deflated content. */
export function archiveFiles(transport: Transport): FileFetcher {
  return async (id, openFile, signal) => {
    let content: Receiver | undefined;
    const open = (): Receiver => {
      let head: Buffer | undefined;
      let allowance = 0;
      content = undefined;
      const pass = (receiver: Receiver, chunk: Buffer): Promise<void> | undefined => {
        allowance -= chunk.length;
        if (allowance < 0) throw malformed('it is oversized: there is more compressed data than its size can need');
        return receiver.write(chunk);
      };
      return {
        write(chunk: Buffer): Promise<void> | undefined {
          if (content) return pass(content, chunk);
          head = head ? Buffer.concat([head, chunk]) : chunk;
          if (head.length < HEADER_PREFIX_SIZE || head.length < archiveHeaderLength(head)) {
            head = Buffer.from(head);
            return undefined;
          }
          const header = parseArchiveHeader(head);
          allowance = maxDeflatedSize(header.size);
          content = openFile(header, true);
          return pass(content, head.subarray(archiveHeaderLength(head)));
        },
      };
    };
    await transport.get({ path: ostreeObjectPath(id, 'filez'), signal, open });
    if (!content) throw truncatedHeader();
  };
}
