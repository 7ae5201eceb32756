/* Builds one part's body. src/formats/delta/part.ts has the operations. */
import { encodeVarint, toBuffer } from '../../formats/bytes.js';
import { partCodec } from '../../formats/delta/part.js';
import { encode, Output } from '../../formats/gvariant/codecs.js';
import { type Checksum, idBytes } from '../../formats/ids.js';
import { xattrsField } from '../../formats/ostree/fields.js';
import type { FileHeader } from '../../formats/ostree/file.js';
import { payloadOf, type Recipe } from './recipes.js';

export class PartWriter {
  readonly #modes = new Map<string, { index: number; uid: number; gid: number; mode: number }>();
  readonly #xattrs = new Map<string, { index: number; bytes: Buffer }>();
  readonly #blob = new Output();
  readonly #operations = new Output();

  addMetadata(bytes: Buffer): void {
    this.#emit('S', bytes.length, this.#store(bytes));
  }

  /** `content` is needed only for a splice of a regular file. */
  addFile(header: FileHeader, recipe: Recipe, content: Buffer): void {
    const attributes = this.#attributes(header);
    if (recipe.kind === 'splice') {
      const bytes = header.target ? toBuffer(header.target) : content;
      this.#emit('S', ...attributes, bytes.length, this.#store(bytes));
      return;
    }
    const source = this.#storeSource(recipe.source);
    const payload = this.#store(payloadOf(recipe));
    this.#emit('o', ...attributes, header.size);
    if (recipe.kind === 'bsdiff') {
      this.#emit('r', source);
      this.#emit('B', payload, recipe.length);
    } else {
      this.#emitCopies(recipe.matches, header.size, source, payload);
    }
    this.#emit('c');
  }

  finish(): Buffer {
    const written = ({ bytes, length }: Output): Buffer => bytes.subarray(0, length);
    const xattrs = [...this.#xattrs.values()].map(({ bytes }) => bytes);
    return encode(partCodec, {
      modes: [...this.#modes.values()],
      xattrs,
      blob: written(this.#blob),
      operations: written(this.#operations),
    });
  }

  #emitCopies(
    matches: { at: number; from: number; length: number }[],
    size: number,
    source: number,
    payload: number,
  ): void {
    let [covered, literal, reading] = [0, payload, false];
    for (const { at, from, length } of [...matches, { at: size, from: 0, length: 0 }]) {
      if (at > covered) {
        if (reading) this.#emit('R');
        this.#emit('w', at - covered, literal);
        [literal, reading] = [literal + at - covered, false];
      }
      if (length === 0) break;
      if (!reading) this.#emit('r', source);
      this.#emit('w', length, from);
      [covered, reading] = [at + length, true];
    }
  }

  #emit(opcode: string, ...operands: number[]): void {
    this.#operations.put(Uint8Array.from([opcode.charCodeAt(0), ...operands.flatMap(encodeVarint)]));
  }

  #store(bytes: Buffer): number {
    this.#blob.put(bytes);
    return this.#blob.length - bytes.length;
  }

  #storeSource(id: Checksum): number {
    return this.#store(idBytes(id));
  }

  #attributes({ uid, gid, mode, xattrs }: FileHeader): [mode: number, xattrs: number] {
    const bytes = encode(xattrsField, xattrs);
    const [ownerKey, xattrsKey] = [`${uid} ${gid} ${mode}`, bytes.toString('latin1')];
    const owner = this.#modes.get(ownerKey) ?? { index: this.#modes.size, uid, gid, mode };
    const list = this.#xattrs.get(xattrsKey) ?? { index: this.#xattrs.size, bytes };
    this.#modes.set(ownerKey, owner);
    this.#xattrs.set(xattrsKey, list);
    return [owner.index, list.index];
  }
}
