import { rmSync } from 'node:fs';
import { malformed } from '../../errors.js';
import type { Checksum } from '../../formats/ids.js';
import { encodeArchiveHeader, encodeHashedHeader, type FileHeader } from '../../formats/ostree/file.js';
import { isInlineSize, type StoredObject } from '../../formats/repository/stored-object.js';
import type { Receiver } from './ingest.js';
import type { Transaction } from './transaction.js';

export interface IncomingFile extends Receiver {
  /** Rejects unless header and content match the expected checksum. `rest` is as for `Sink.end`. */
  end(rest?: Buffer): Promise<StoredObject & { id: Checksum }>;
  abort(): void;
}

export function checksumMismatch(): Error {
  return malformed('it is corrupt: its content does not match its checksum');
}

/** Takes in one OSTree file object. Every route of a pull ends here, and so does `commit`, which expects no id. */
export function receiveFile(
  transaction: Transaction,
  id: Checksum | null,
  header: FileHeader,
  deflated: boolean,
): IncomingFile {
  const inline = isInlineSize(header.size, transaction.repository.algorithm);
  if (!inline) transaction.space.claim(header.size);
  const spec = transaction.specFor(header.size, encodeHashedHeader(header), deflated, inline);
  const sink = transaction.ingest.open(spec);
  return {
    write: sink.write,
    abort(): void {
      sink.abort();
      if (!inline) transaction.space.release(header.size);
    },
    async end(rest?: Buffer): Promise<StoredObject & { id: Checksum }> {
      const { checksum, digest, content } = await sink.end(rest);
      if (!checksum || checksum !== (id ?? checksum)) {
        if (spec.path) rmSync(spec.path);
        throw checksumMismatch();
      }
      const data = encodeArchiveHeader(header);
      if (content) return { id: checksum, data: Buffer.concat([data, content]), digest: null };
      transaction.register(digest, spec.path as string, header.size);
      return { id: checksum, data, digest };
    },
  };
}
