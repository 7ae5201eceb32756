import { malformed } from '../../errors.js';
import { EMPTY } from '../../formats/bytes.js';
import type { Checksum } from '../../formats/ids.js';
import type { ObjectSize } from '../../formats/ostree/commit.js';
import {
  archiveHeaderLength,
  type FileHeader,
  HEADER_PREFIX_SIZE,
  parseArchiveHeader,
  truncatedHeader,
} from '../../formats/ostree/file.js';
import { ostreeObjectPath } from '../../formats/ostree/names.js';
import { storedFileSize } from '../../formats/repository/stored-object.js';
import type { Receiver } from '../../store/write/ingest.js';
import type { Spool } from '../transport/spool.js';
import type { Head, Transport } from '../transport/transport.js';

/** Called once a file's header is known, and again if the file has to start over. */
export type OpenFile = (header: FileHeader, deflated: boolean) => Receiver;

export interface FileRequest {
  signal: AbortSignal | undefined;
  /** The last copy was wrong. */
  fresh: boolean;
  /** Where to keep a large download, in case the pull is killed. */
  spool: Spool | null;
}

export interface FileSource {
  fetch(id: Checksum, open: OpenFile, request: FileRequest): Promise<void>;
  /** Its sizes, at the cost of a few bytes. */
  measure(id: Checksum, signal: AbortSignal | undefined): Promise<ObjectSize>;
}

/** The size is the first field of the header. */
const SIZE_FIELD_END = HEADER_PREFIX_SIZE + 8;

/** No encoder needs more, but an endless run of empty blocks would be valid deflate. */
function maxDeflatedSize(size: number): number {
  return size * 1.25 + 64 * 1024;
}

/** Takes the bytes of one `.filez`: a header, then deflated content. */
class ArchiveReceiver implements Receiver {
  readonly #openFile: OpenFile;
  #content: Receiver | undefined;
  /** The start of a header that came in pieces. */
  #head: Buffer | undefined;
  #allowance = 0;

  constructor(openFile: OpenFile) {
    this.#openFile = openFile;
  }

  get started(): boolean {
    return this.#content !== undefined;
  }

  write(chunk: Buffer): Promise<void> | undefined {
    let deflated = chunk;
    if (!this.#content) {
      const head = this.#head ? Buffer.concat([this.#head, chunk]) : chunk;
      if (head.length < HEADER_PREFIX_SIZE || head.length < archiveHeaderLength(head)) {
        this.#head = Buffer.from(head);
        return undefined;
      }
      const header = parseArchiveHeader(head);
      this.#allowance = maxDeflatedSize(header.size);
      this.#content = this.#openFile(header, true);
      deflated = head.subarray(archiveHeaderLength(head));
    }
    this.#allowance -= deflated.length;
    if (this.#allowance < 0) throw malformed('it is oversized: there is more compressed data than its size can need');
    return this.#content.write(deflated);
  }
}

export function archiveFiles(transport: Transport): FileSource {
  async function measure(id: Checksum, signal: AbortSignal | undefined): Promise<ObjectSize> {
    let [download, start] = [0, EMPTY];
    const open = ({ size = 0 }: Head): Receiver => {
      [download, start] = [size, EMPTY];
      return {
        write(chunk: Buffer): undefined {
          start = Buffer.concat([start, chunk.subarray(0, SIZE_FIELD_END)]);
        },
      };
    };
    await transport.get({ path: ostreeObjectPath(id, 'filez'), signal, prefix: SIZE_FIELD_END, open });
    return { download, disk: storedFileSize({ data: start, digest: null }) };
  }

  async function fetch(id: Checksum, openFile: OpenFile, { signal, fresh, spool }: FileRequest): Promise<void> {
    let receiver: ArchiveReceiver | undefined;
    const open = (): Receiver => {
      receiver = new ArchiveReceiver(openFile);
      return receiver;
    };
    const request = { path: ostreeObjectPath(id, 'filez'), signal, fresh, open };
    await (spool ? spool.stream(transport, request) : transport.get(request));
    if (!receiver?.started) throw truncatedHeader();
  }
  return { fetch, measure };
}
