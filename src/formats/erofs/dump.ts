/*
 * composefs's text form of a tree, one name to a line:
 *
 *   PATH SIZE MODE NLINK UID GID RDEV SECONDS.NANOSECONDS PAYLOAD CONTENT DIGEST [KEY=VALUE]...
 *
 * `-` is an absent field. `@` before the mode marks a hardlink, whose payload is its owner's path.
 * Escapes are \\, \n, \r, \t and \xHH.
 */
import { CfstoreError, malformed, withContext } from '../../errors.js';
import { quote } from '../../text.js';
import { type ByteString, byteString, toBuffer } from '../bytes.js';
import { withoutByteOrderMark } from '../config/text-file.js';
import { DIGEST_SIZE, isDigest, type VerityDigest } from '../ids.js';
import { fileType, MAX_TARGET, S_IFDIR, S_IFLNK, S_IFREG, type Xattr } from '../inode.js';
import { MiB, tooLarge } from '../limits.js';
import { DIRENT_TYPES } from './layout.js';
import type { Template } from './node-table.js';
import { NodeTable } from './node-table.js';
import { PathTree } from './path-tree.js';
import type { ImageItem } from './reader.js';
import { addNode, checkNode, createNode, type ImageNode, MAX_FILE_SIZE, treeOfTable } from './tree.js';

type Fields = [string, string, string, string, string, string, string, string, string, string, string, ...string[]];

const FIELD_COUNT = 11;
/** Few dumps average fewer bytes a line. */
const USUAL_LINE = 128;
const MAX_LINE = 4 * MiB;
/** How much is decoded at once. Node keeps a longer string outside the heap, where its slices are slower to read. */
const WINDOW = MiB / 2;
const ESCAPES: Record<string, string | undefined> = { '\\': '\\\\', '\n': '\\n', '\r': '\\r', '\t': '\\t' };
const UNESCAPES: Record<string, string | undefined> = { '\\': '\\', n: '\n', r: '\r', t: '\t' };

function escapeBytes(bytes: string, unsafe: RegExp = /[^\x21-\x5b\x5d-\x7e]/g): string {
  return bytes.replace(unsafe, (byte) => ESCAPES[byte] ?? `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

function escapeOptional(bytes: string | null): string {
  return !bytes ? '-' : bytes === '-' ? '\\x2d' : escapeBytes(bytes);
}

function escapeXattr(bytes: string): string {
  return escapeBytes(bytes, /[^\x21-\x3c\x3e-\x5b\x5d-\x7e]/g);
}

/** One line, with its newline, as `composefs-info dump` prints it. */
export function formatDumpLine({ path, node, owner }: ImageItem): string {
  const fields = [
    escapeBytes(path),
    node.size,
    `${owner ? '@' : ''}${node.mode.toString(8)}`,
    node.nlink,
    node.uid,
    node.gid,
    node.rdev,
    `${node.seconds}.${node.nanoseconds}`,
    escapeOptional(owner ?? node.payload),
    escapeOptional(node.content && byteString(node.content)),
    node.digest ?? '-',
    ...node.xattrs.map(({ name, value }) => `${escapeXattr(name)}=${escapeXattr(value)}`),
  ];
  return `${fields.join(' ')}\n`;
}

function unescapeBytes(text: string): ByteString {
  if (!text.includes('\\')) return text as ByteString;
  return text.replace(/\\(?:x([0-9a-fA-F]{2})|(.?))/gs, (whole: string, hex?: string, letter?: string): string => {
    const byte = hex ? String.fromCharCode(Number.parseInt(hex, 16)) : UNESCAPES[letter ?? ''];
    if (byte === undefined) throw malformed(`${quote(whole)} is not a valid escape`);
    return byte;
  }) as ByteString;
}

function parseOptional(text: string): ByteString | null {
  return text === '-' ? null : unescapeBytes(text);
}

function parseNumber(text: string, field: string, max = 0xffffffff): number {
  if (!/^\d{1,20}$/.test(text)) throw malformed(`the ${field} ${quote(text)} is not a decimal number`);
  if (text.length > 9 && BigInt(text) > max) throw new CfstoreError('LIMIT', `the ${field} ${text} is above ${max}`);
  return Number(text);
}

function parseMode(text: string): number {
  const mode = /^[0-7]{1,11}$/.test(text) ? Number.parseInt(text, 8) & 0xffff : 0;
  if (!DIRENT_TYPES.has(fileType({ mode }))) throw malformed(`the mode ${quote(text)} is not octal with a file type`);
  return mode;
}

function parseDigest(text: string): VerityDigest | null {
  if (text === '-') return null;
  const digest = text.toLowerCase();
  if (isDigest(digest, 'sha256') || isDigest(digest, 'sha512')) return digest;
  throw malformed(`the digest ${quote(text)} is not 64 or 128 hex digits`);
}

function parseXattrs(fields: string[]): Xattr[] {
  const xattrs = new Map<ByteString, Xattr>();
  for (const field of fields) {
    const equals = field.indexOf('=');
    if (equals < 0) throw malformed(`the xattr ${quote(field)} has no "="`);
    const name = unescapeBytes(field.slice(0, equals));
    xattrs.set(name, { name, value: unescapeBytes(field.slice(equals + 1)) });
  }
  return [...xattrs.values()];
}

function parseNode(fields: Fields): ImageNode {
  const [, size, mode, nlink, uid, gid, rdev, mtime, payload, content, digest] = fields;
  const xattrs = fields.length > FIELD_COUNT ? parseXattrs(fields.slice(FIELD_COUNT)) : [];
  const node = createNode({
    uid: parseNumber(uid, 'uid'),
    gid: parseNumber(gid, 'gid'),
    mode: parseMode(mode),
    xattrs,
  });
  const [, seconds, nanoseconds] = /^(-?\d{1,19})\.(\d+)$/.exec(mtime) ?? [];
  if (!seconds || !nanoseconds) throw malformed(`the mtime ${quote(mtime)} is not SECONDS.NANOSECONDS`);
  node.seconds = BigInt(seconds);
  if (node.seconds !== BigInt.asIntN(64, node.seconds)) throw malformed(`the mtime ${mtime} does not fit in 64 bits`);
  node.nanoseconds = parseNumber(nanoseconds, 'nanosecond count');
  node.size = parseNumber(size, 'size', MAX_FILE_SIZE);
  node.nlink = parseNumber(nlink, 'link count');
  node.rdev = parseNumber(rdev, 'device number');
  node.payload = parseOptional(payload);
  node.content = content !== '-' && fileType(node) === S_IFREG ? toBuffer(unescapeBytes(content)) : null;
  node.digest = parseDigest(digest);
  checkNode(node);
  return node;
}

function splitFields(line: string): Fields {
  if (line.includes('\0')) throw malformed('it contains a NUL byte, which must be written \\x00');
  const fields = line.split(/ +/);
  if (fields.length >= FIELD_COUNT) return fields as Fields;
  throw malformed(`it has ${fields.length} of the ${FIELD_COUNT} fields, which are separated by spaces`);
}

/**
 * Nearly every line is like this: single spaces, and no escape, hardlink, inline content or xattr. It captures the
 * path, the size, the fields from the mode to the mtime, the payload and the digest.
 */
const SIMPLE_LINE = /(\/[^\0- \\]*) (\d{1,15}) (\d+ \d+ \d+ \d+ \d+ \d+\.\d+) ([^\0- \\]+) - (-|[0-9a-f]+)\n/y;
const MAX_TEMPLATES = 1024;

type SimpleLine = [line: string, path: ByteString, size: string, common: string, payload: ByteString, digest: string];

/** Adds the nodes of lines. Most have the same few modes, owners, times and xattrs, and so share a template. */
class NodeParser {
  readonly #table: NodeTable;
  readonly #templates = new Map<string, { template: number; nlink: number }>();

  constructor(table: NodeTable) {
    this.#table = table;
  }

  parse(fields: Fields): number {
    const node = parseNode(fields);
    const key = [...fields.slice(2, 8), ...fields.slice(FIELD_COUNT)].join(' ');
    let known = this.#templates.get(key);
    if (!known) {
      const { uid, gid, mode, xattrs, rdev, seconds, nanoseconds, nlink } = node;
      known = { template: this.#table.addTemplate({ uid, gid, mode, xattrs, rdev, seconds, nanoseconds }), nlink };
      if (this.#templates.size === MAX_TEMPLATES) this.#templates.clear();
      this.#templates.set(key, known);
    }
    return addNode(this.#table, node, known.template);
  }

  /** The pattern and a known template have passed nearly all that `parse` checks. It gets the lines with any doubt. */
  parseSimple([line, , size, common, payload, digest]: SimpleLine): number {
    const table = this.#table;
    const known = this.#templates.get(common);
    const isUsual =
      known !== undefined &&
      (digest === '-' || digest.length === 2 * DIGEST_SIZE.sha256) &&
      (payload === '-'
        ? fileType(table.templates[known.template] as Template) !== S_IFLNK
        : payload.length <= MAX_TARGET);
    if (!isUsual) return this.parse(splitFields(line.slice(0, -1)));
    const node = table.addNode(known.template, Number(size), known.nlink);
    if (digest !== '-') table.setDigest(node, table.values.addText(digest, 'hex'));
    if (payload !== '-') table.setPayloadText(node, payload);
    return node;
  }
}

/** Without the blanks that editors leave around it. */
function trimLine(line: string): string {
  const isBlank = (at: number): boolean => line[at] === ' ' || line[at] === '\t' || line[at] === '\r';
  let start = 0;
  let end = line.length;
  while (start < end && isBlank(start)) start++;
  while (start < end && isBlank(end - 1)) end--;
  return line.slice(start, end);
}

/** The text in pieces that end with a line, unless that line is far too long. */
function* windows(bytes: Buffer, newline: string): Generator<string> {
  for (let at = 0; at < bytes.length; ) {
    const lineEnd = bytes.indexOf(newline, at + WINDOW) + 1 || bytes.length;
    const end = Math.min(lineEnd, at + WINDOW + 2 * MAX_LINE);
    yield byteString(bytes, at, end);
    at = end;
  }
}

export function parseDump(dump: Buffer): ImageNode {
  return treeOfTable(tableOfDump(dump));
}

export function tableOfDump(dump: Buffer): NodeTable {
  const bytes = withoutByteOrderMark(dump);
  const newline = bytes.includes(0x0a) ? '\n' : '\r';
  const table = new NodeTable(Math.floor(bytes.length / USUAL_LINE));
  const tree = new PathTree(table);
  const nodes = new NodeParser(table);
  let line = 1;

  const addFields = (fields: Fields): void => {
    const path = unescapeBytes(fields[0]);
    if (!fields[2].startsWith('@')) tree.add(path, nodes.parse(fields));
    else if (fileType({ mode: parseMode(fields[2].slice(1)) }) === S_IFDIR)
      throw malformed('a directory cannot be a hardlink');
    else tree.addHardlink(path, unescapeBytes(fields[8]), line);
  };

  /** Returns where the next line starts. */
  const readLine = (text: string, at: number): number => {
    SIMPLE_LINE.lastIndex = at;
    const simple = SIMPLE_LINE.exec(text) as SimpleLine | null;
    if (simple !== null && simple[0].length <= MAX_LINE) {
      tree.add(simple[1], nodes.parseSimple(simple));
      return at + simple[0].length;
    }
    const found = text.indexOf(newline, at);
    const end = found < 0 ? text.length : found;
    if (end - at > MAX_LINE) throw tooLarge('it', MAX_LINE);
    const trimmed = trimLine(text.slice(at, end));
    if (trimmed !== '') addFields(splitFields(trimmed));
    return end + 1;
  };
  try {
    for (const text of windows(bytes, newline)) for (let at = 0; at < text.length; line++) at = readLine(text, at);
  } catch (error) {
    throw withContext(error, `line ${line}`);
  }
  tree.finish();
  return table;
}
