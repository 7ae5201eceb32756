/* Turns a tarball into OSTree objects as it arrives. No name in it is ever used as a path. */

import { withContext } from '../errors.js';
import { decodeUtf8 } from '../formats/bytes.js';
import type { FileHeader } from '../formats/ostree/file.js';
import { progressReporter } from '../operation.js';
import type { Options } from '../options/table.js';
import { type IncomingFile, receiveFile } from '../store/write/file-intake.js';
import type { Transaction } from '../store/write/transaction.js';
import { quote } from '../text.js';
import { type TarEntry, tarEntries } from './tar-entries.js';
import { TarTree } from './tar-tree.js';
import { type Tarball, TarballInput } from './tarball-input.js';
import { type BuiltTree, TreeBuilder } from './tree-builder.js';

const ZEROS = Buffer.alloc(64 * 1024);

export type TarballOptions = Options<'commitTarball'>;

export async function storeTarball(
  transaction: Transaction,
  tarball: Tarball,
  options: TarballOptions,
): Promise<BuiltTree> {
  const label = typeof tarball === 'string' ? tarball : 'the tarball';
  const builder = new TreeBuilder(transaction.repository.algorithm);
  const tree = new TarTree(builder, options);
  const files = new FileSequence(transaction, builder, options.signal);
  const input = new TarballInput(tarball, files.signal, progressReporter(options, label, 'bytes'));
  const add = (entry: TarEntry): void => {
    try {
      const file = tree.add(entry);
      if (file) files.start(entry, file.number, file.header);
    } catch (error) {
      throw failureOf(entry, error);
    }
  };

  try {
    for await (const batch of tarEntries(input)) {
      files.signal.throwIfAborted();
      for (const item of batch) {
        if (Buffer.isBuffer(item)) {
          await files.write(item);
        } else {
          await files.end();
          add(item);
        }
      }
    }
    await files.end();
    await files.settle();
    files.signal.throwIfAborted();
    tree.finish();
    return builder.finish();
  } catch (error) {
    await files.settle();
    options.signal?.throwIfAborted();
    throw withContext(error, `cannot commit ${label}`);
  } finally {
    input.close();
  }
}

function failureOf({ path }: TarEntry, error: unknown): unknown {
  return withContext(error, quote(decodeUtf8(path)));
}

/** Takes files one after another, and lets ingest finish each while the next arrives. */
class FileSequence {
  /** Aborts when the caller's does, or when a file fails. */
  readonly signal: AbortSignal;
  readonly #failure = new AbortController();
  readonly #transaction: Transaction;
  readonly #builder: TreeBuilder;
  readonly #ending = new Set<Promise<void>>();
  #open: { entry: TarEntry; number: number; incoming: IncomingFile; missing: number } | null = null;

  constructor(transaction: Transaction, builder: TreeBuilder, signal: AbortSignal | undefined) {
    this.signal = AbortSignal.any([this.#failure.signal, ...(signal ? [signal] : [])]);
    this.#transaction = transaction;
    this.#builder = builder;
  }

  start(entry: TarEntry, number: number, header: FileHeader): void {
    this.#open = { entry, number, incoming: receiveFile(this.#transaction, null, header, false), missing: header.size };
  }

  write(chunk: Buffer): Promise<void> | undefined {
    if (!this.#open) return undefined;
    this.#open.missing -= chunk.length;
    return this.#open.incoming.write(chunk);
  }

  /** Resolves when there is room for another file. */
  async end(): Promise<void> {
    const file = this.#open;
    if (!file) return;
    // libarchive 3.6 leaves out the hole that a sparse file ends in. For content that is cut short, it fails.
    while (file.missing > 0) {
      this.signal.throwIfAborted();
      await this.write(ZEROS.subarray(0, file.missing));
    }
    this.#open = null;
    const ending: Promise<void> = file.incoming
      .end()
      .then((object) => this.#builder.setContent(file.number, object))
      .catch((error) => this.#failure.abort(failureOf(file.entry, error)))
      .then(() => void this.#ending.delete(ending));
    this.#ending.add(ending);
    await this.#transaction.ingest.room();
  }

  /** Gives up on a file that has not ended, and waits for those that have. */
  async settle(): Promise<void> {
    this.#open?.incoming.abort();
    this.#open = null;
    await Promise.all(this.#ending);
  }
}
