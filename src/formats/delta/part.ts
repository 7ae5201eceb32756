/*
 * A part's unpacked body, `(a(uuu)aa(ayay)ayay)`: owners and modes, xattr lists, a blob, operations.
 * An operation is a letter and its varints. Each works on the next object that the superblock lists.
 *
 *   S [mode xattrs] length offset   the whole object is this slice of the blob
 *   o mode xattrs size              start a file            c   finish it
 *   w length offset                 add a slice of the read source, or of the blob if there is none
 *   r offset                        read from the file whose checksum is in the blob here      R   stop
 *   B offset length                 the whole file is this bspatch applied to the read source
 */
import { malformed } from '../../errors.js';
import { type ByteString, byteString, isValidUtf8, sliceExactly, VarintReader } from '../bytes.js';
import * as gv from '../gvariant/codecs.js';
import { CHECKSUM_SIZE, type Checksum, checksumAt } from '../ids.js';
import { type Attributes, fileType, MAX_TARGET, S_IFLNK } from '../inode.js';
import { MAX_HEADER_SIZE, MAX_METADATA_SIZE, tooLarge } from '../limits.js';
import { xattrsField } from '../ostree/fields.js';
import { checkFileHeader, type FileHeader } from '../ostree/file.js';
import type { DeltaObject, PartHeader } from './superblock.js';

interface PartBody {
  modes: { uid: number; gid: number; mode: number }[];
  xattrs: Buffer[];
  blob: Buffer;
  operations: Buffer;
}

export const partCodec: gv.Codec<PartBody> = gv.struct<PartBody>({
  modes: gv.array(gv.struct({ uid: gv.uint32be, gid: gv.uint32be, mode: gv.uint32be }), 1_000_000),
  xattrs: gv.array(gv.undecoded(xattrsField), 1_000_000),
  blob: gv.bytes,
  operations: gv.bytes,
});

/** A stretch of a file's content. */
export type Piece =
  | { kind: 'literal'; bytes: Buffer }
  | { kind: 'copy'; source: Checksum; offset: number; length: number }
  | { kind: 'patch'; source: Checksum; patch: Buffer; length: number };

/** Between `open` and `close`, the pieces add up to exactly the header's size. */
export type Instruction =
  | { kind: 'metadata'; id: Checksum; bytes: Buffer }
  | { kind: 'open'; id: Checksum; header: FileHeader }
  | Piece
  | { kind: 'close' };

/** Checks each operation as it is reached, and holds views of `body`. Checksums are the caller's to check. */
export function* interpretPart(
  body: Buffer,
  { objects, contentSize }: Pick<PartHeader, 'objects' | 'contentSize'>,
): Generator<Instruction> {
  const part = new PartReader(gv.decode(partCodec, body));
  let cursor = 0;
  let source: Checksum | null = null;
  /** What the open file still lacks, or null if none is open. */
  let remaining: number | null = null;

  const nextObject = (): DeltaObject => {
    if (remaining !== null) throw malformed('an object starts inside another');
    const object = objects[cursor++];
    if (!object) throw malformed('the part makes more objects than it lists');
    return object;
  };
  const take = (length: number): void => {
    if (remaining === null) throw malformed('the part writes with no file open');
    if (length > remaining) throw malformed("the part writes past a file's declared size");
    remaining -= length;
  };

  for (let opcode = part.opcode(); opcode !== undefined; opcode = part.opcode()) {
    switch (opcode) {
      case 'S':
        yield* splice(part, nextObject());
        source = null;
        break;
      case 'o': {
        const { id, type } = nextObject();
        if (type !== 'file') throw malformed('the part opens an object that is no file');
        const header = headerOf(part.attributes(), part.number());
        if (header.size > contentSize) throw malformed('a file claims to be larger than the whole part');
        remaining = header.size;
        yield { kind: 'open', id, header };
        break;
      }
      case 'w': {
        const [length, offset] = [part.number(), part.number()];
        take(length);
        yield source
          ? { kind: 'copy', source, offset, length }
          : { kind: 'literal', bytes: part.slice(offset, length) };
        break;
      }
      case 'r':
        source = checksumAt(part.slice(part.number(), CHECKSUM_SIZE), 0);
        break;
      case 'R':
        source = null;
        break;
      case 'B': {
        const patch = part.slice(part.number(), part.number());
        if (!source) throw malformed('the part patches with no read source');
        const length: number = remaining ?? 0;
        take(length);
        yield { kind: 'patch', source, patch, length };
        break;
      }
      case 'c':
        if (remaining !== 0) throw malformed('the part closes a file that is not open, or not complete');
        remaining = null;
        source = null;
        yield { kind: 'close' };
        break;
      default:
        throw malformed(`the part has the unknown opcode 0x${opcode.charCodeAt(0).toString(16)}`);
    }
  }
  if (remaining !== null || cursor < objects.length)
    throw malformed('the part ends before it has made all its objects');
}

function headerOf({ uid, gid, mode, xattrs }: Attributes, size: number, target = '' as ByteString): FileHeader {
  return checkFileHeader({ size, uid, gid, mode, target, xattrs });
}

function splice(part: PartReader, { id, type }: DeltaObject): Instruction[] {
  const attributes = type === 'file' ? part.attributes() : null;
  const length = part.number();
  const bytes = part.slice(part.number(), length);
  if (!attributes) {
    if (length > MAX_METADATA_SIZE) throw tooLarge('a metadata object', MAX_METADATA_SIZE);
    return [{ kind: 'metadata', id, bytes }];
  }
  if (fileType(attributes) !== S_IFLNK) {
    const header = headerOf(attributes, length);
    return [{ kind: 'open', id, header }, { kind: 'literal', bytes }, { kind: 'close' }];
  }
  const target = byteString(bytes, 0, MAX_TARGET + 1);
  if (!isValidUtf8(target)) throw malformed('a symlink target is not UTF-8');
  return [{ kind: 'open', id, header: headerOf(attributes, 0, target) }, { kind: 'close' }];
}

class PartReader {
  readonly #body: PartBody;
  readonly #operands: VarintReader;

  constructor(body: PartBody) {
    this.#body = body;
    this.#operands = new VarintReader(body.operations);
  }

  opcode(): string | undefined {
    const byte = this.#body.operations[this.#operands.position++];
    return byte === undefined ? undefined : String.fromCharCode(byte);
  }

  number(): number {
    return this.#operands.next();
  }

  slice(offset: number, length: number): Buffer {
    return sliceExactly(this.#body.blob, offset, offset + length, 'a slice of the blob');
  }

  attributes(): Attributes {
    const [owner, xattrs] = [this.#body.modes[this.number()], this.#body.xattrs[this.number()]];
    if (!owner || !xattrs) throw malformed('a mode or xattr index is out of range');
    if (xattrs.length > MAX_HEADER_SIZE) throw tooLarge('a list of xattrs', MAX_HEADER_SIZE);
    return { uid: owner.uid, gid: owner.gid, mode: owner.mode, xattrs: gv.decode(xattrsField, xattrs) };
  }
}
