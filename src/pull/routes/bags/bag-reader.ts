import { randomUUID } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { malformed } from '../../../errors.js';
import { type BagEntry, bagIndexSize, bagPath, isUsed, type ListedBag, parseBagIndex } from '../../../formats/bags.js';
import { EMPTY } from '../../../formats/bytes.js';
import { asOwnerOf } from '../../../native/owner.js';
import type { Head } from '../../../remote/transport/transport.js';
import type { Receiver } from '../../../store/write/ingest.js';
import type { ReadOnlySession, Session } from '../../session.js';

/** One bag on a server. */
export class BagReader {
  readonly bag: ListedBag;
  readonly #session: ReadOnlySession | Session;
  /** Where the whole bag is kept, if the server sent that in answer to a range. */
  #copy: string | null = null;

  constructor(session: ReadOnlySession | Session, bag: ListedBag) {
    this.#session = session;
    this.bag = bag;
  }

  get ignoresRange(): boolean {
    return this.#copy !== null;
  }

  /** The entries that the commit uses. */
  async readIndex(signal: AbortSignal | undefined): Promise<BagEntry[]> {
    const entries = parseBagIndex(await this.read(0, bagIndexSize(this.bag.count), signal), this.bag.size);
    return entries.filter((_, index) => isUsed(this.bag, index));
  }

  /** The result may be a view of `buffer`, which must be long enough for the range. */
  async read(start: number, end: number, signal: AbortSignal | undefined, buffer?: Buffer): Promise<Buffer> {
    if (this.#copy) return readFileSync(this.#copy).subarray(start, end);
    let [bytes, filled, whole] = [EMPTY, 0, false];
    const open = ({ partial }: Head): Receiver => {
      whole = !partial;
      bytes = whole
        ? Buffer.allocUnsafe(this.bag.size)
        : (buffer?.subarray(0, end - start) ?? Buffer.allocUnsafe(end - start));
      filled = 0;
      return {
        write(chunk: Buffer): undefined {
          if (filled + chunk.length > bytes.length) throw malformed('it is longer than its list says');
          filled += chunk.copy(bytes, filled);
        },
      };
    };
    await this.#session.source.content.get({ path: bagPath(this.bag.id), signal, range: { start, end }, open });
    if (filled < bytes.length) throw malformed('it is shorter than its list says');
    if (whole) this.#keep(bytes);
    return whole ? bytes.subarray(start, end) : bytes;
  }

  #keep(bytes: Buffer): void {
    const session = this.#session;
    const path =
      'transaction' in session ? session.transaction.newPath() : join(tmpdir(), `cfstore-bag-${randomUUID()}`);
    if ('transaction' in session) session.transaction.space.claim(bytes.length);
    session.defer(() => rmSync(path, { force: true }));
    asOwnerOf(dirname(path), () => writeFileSync(path, bytes, { flag: 'wx', mode: 0o600 }));
    this.#copy = path;
  }
}
