/*
 * Adds an application to Node's executable, a little-endian ELF64 at a fixed address. Two segments are appended:
 *
 *   read-only    the program headers, which have no room to grow where they were; the note in which Node looks
 *   executable   the prelude, which becomes the entry point
 *
 * No byte of Node moves. postject, the usual tool, cannot add code, and can damage the symbol table on arm64.
 */
const [E_ENTRY, E_PHOFF, E_PHNUM] = [24, 32, 56];
const [P_FLAGS, P_OFFSET, P_VADDR, P_PADDR, P_FILESZ, P_MEMSZ, P_ALIGN, HEADER_SIZE] = [4, 8, 16, 24, 32, 40, 48, 56];
const [PT_LOAD, PT_NOTE, PT_PHDR] = [1, 4, 6];
const [READABLE, EXECUTABLE] = [4, 1];
const ADDED_HEADERS = 3;
/** The largest that an arm64 kernel may have. */
const PAGE_SIZE = 0x10000;
const NOTE_ALIGNMENT = 4;

const NOTE_NAME = 'NODE_SEA_BLOB\0';
/** Node looks for the note only if a 1 follows this. */
const FUSE = 'NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2:';

const read64 = (bytes: Buffer, at: number): number => Number(bytes.readBigUInt64LE(at));
const write64 = (bytes: Buffer, at: number, value: number): number => bytes.writeBigUInt64LE(BigInt(value), at);
const typeOf = (header: Buffer): number => header.readUInt32LE(0);
const roundUp = (size: number, unit: number): number => Math.ceil(size / unit) * unit;
const padded = (bytes: Buffer, unit: number): Buffer => Buffer.concat([bytes], roundUp(bytes.length, unit));

export function entryPointOf(executable: Buffer): number {
  return read64(executable, E_ENTRY);
}

function programHeadersOf(executable: Buffer): Buffer[] {
  return Array.from({ length: executable.readUInt16LE(E_PHNUM) }, (_, index) => {
    const start = read64(executable, E_PHOFF) + index * HEADER_SIZE;
    return executable.subarray(start, start + HEADER_SIZE);
  });
}

function noteOf(blob: Buffer): Buffer {
  const sizes = Buffer.alloc(12);
  sizes.writeUInt32LE(NOTE_NAME.length, 0);
  sizes.writeUInt32LE(blob.length, 4);
  return Buffer.concat([sizes, padded(Buffer.from(NOTE_NAME), NOTE_ALIGNMENT), padded(blob, NOTE_ALIGNMENT)]);
}

/** `blob` comes from `node --experimental-sea-config`. `prelude` is machine code that can run at any address. */
export function addApplication(node: Buffer, blob: Buffer, prelude: Buffer): Buffer {
  const headers = programHeadersOf(node);
  const loads = headers.filter((header) => typeOf(header) === PT_LOAD);
  // Before Linux 5.18 the kernel finds the headers in memory by their offset, so what is added keeps this distance.
  const base = Math.min(...loads.map((load) => read64(load, P_VADDR)));
  const memoryEnd = Math.max(...loads.map((load) => read64(load, P_VADDR) + read64(load, P_MEMSZ)));
  const segment = (type: number, flags: number, offset: number, size: number, alignment: number): Buffer => {
    const header = Buffer.alloc(HEADER_SIZE);
    header.writeUInt32LE(type);
    header.writeUInt32LE(flags, P_FLAGS);
    write64(header, P_OFFSET, offset);
    for (const field of [P_VADDR, P_PADDR]) write64(header, field, base + offset);
    for (const field of [P_FILESZ, P_MEMSZ]) write64(header, field, size);
    write64(header, P_ALIGN, alignment);
    return header;
  };

  const note = noteOf(blob);
  const tableSize = (headers.length + ADDED_HEADERS) * HEADER_SIZE;
  const tableAt = roundUp(Math.max(node.length, memoryEnd - base), PAGE_SIZE);
  const preludeAt = roundUp(tableAt + tableSize + note.length, PAGE_SIZE);
  const table = [
    segment(PT_PHDR, READABLE, tableAt, tableSize, 8),
    ...headers.filter((header) => typeOf(header) !== PT_PHDR),
    segment(PT_LOAD, READABLE, tableAt, tableSize + note.length, PAGE_SIZE),
    segment(PT_LOAD, READABLE | EXECUTABLE, preludeAt, prelude.length, PAGE_SIZE),
    segment(PT_NOTE, READABLE, tableAt + tableSize, note.length, NOTE_ALIGNMENT),
  ];

  const result = Buffer.concat([node], preludeAt + prelude.length);
  Buffer.concat([...table, note]).copy(result, tableAt);
  prelude.copy(result, preludeAt);
  write64(result, E_ENTRY, base + preludeAt);
  write64(result, E_PHOFF, tableAt);
  result.writeUInt16LE(table.length, E_PHNUM);
  const fuseAt = node.indexOf(`${FUSE}0`);
  if (fuseAt < 0) throw new Error('this Node cannot hold a single executable application');
  result.write('1', fuseAt + FUSE.length);
  return result;
}
