/*
 * An overlay's upper directory, which points into the image that it was used with in two ways:
 *
 *   - A file that only had its mode, owner or name changed is an empty shell, and takes its content from the image.
 *   - Every copied file has the number of the inode that it came from, which in another image is another file.
 */
import { lstatSync, readdirSync, type Stats } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { CfstoreError } from '../../errors.js';
import { type ByteString, byteString, decodeUtf8, EMPTY, encodeUtf8, toBuffer } from '../../formats/bytes.js';
import type { ImageView } from '../../formats/erofs/image-view.js';
import { OVERLAY } from '../../formats/erofs/layout.js';
import { parseMetacopy } from '../../formats/erofs/overlay.js';
import type { ImageNode } from '../../formats/erofs/tree.js';
import type { VerityDigest } from '../../formats/ids.js';
import { fileType, S_IFREG } from '../../formats/inode.js';
import { readXattrs, syncFilesystem } from '../../native/files.js';
import { setXattr } from '../../native/xattrs.js';
import type { OperationOptions } from '../../operation.js';
import { identityOf, mayHaveMount, readMountRecord } from '../../store/mounts/records.js';
import { readMountTable } from '../../store/mounts/table.js';
import { plural, quote } from '../../text.js';
import { isUpperInUse } from './kernel.js';

const ORIGIN = `${OVERLAY.prefix}origin`;
/** On the upper directory itself: the image that it was last fitted to. overlayfs hides its whole prefix. */
const FITTED_TO = `${OVERLAY.prefix}cfstore.image`;
/** Milliseconds. A namespace that is just being made or ended holds its copy of a mount for a moment. */
const PAUSES = [100, 400, 1500];

export interface UpperEntry {
  /** From the upper directory, with a slash first. Empty for that directory itself. */
  path: ByteString;
  /** On the host. */
  location: Buffer;
  /** Where overlayfs looks for it in the lower layer, after any renames. */
  lowerPath: ByteString;
  status: Stats;
  xattrs: Map<string, ByteString>;
}

/** Each directory comes before its content. */
export function* walkUpper(upperdir: string): Generator<UpperEntry> {
  const pending = [{ path: '', lowerParent: '', name: '' }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const path = next.path as ByteString;
    const location = toBuffer((encodeUtf8(upperdir) + path) as ByteString);
    const xattrs = new Map(readXattrs(location).map(([name, value]) => [byteString(name), byteString(value)]));
    const name = xattrs.get(OVERLAY.redirect as ByteString) ?? next.name;
    const lowerPath = (name === '' || name.startsWith('/') ? name : `${next.lowerParent}/${name}`) as ByteString;
    const status = lstatSync(location);
    yield { path, location, lowerPath, status, xattrs };
    if (!status.isDirectory()) continue;
    for (const child of readdirSync(location, 'latin1'))
      pending.push({ path: `${path}/${child}`, lowerParent: lowerPath, name: child });
  }
}

export function isShell({ status, xattrs }: UpperEntry): boolean {
  return status.isFile() && xattrs.has(OVERLAY.metacopy);
}

/** The file that would give a shell its content, if that has the size and any digest that the shell expects. */
export function contentOfShell(shell: UpperEntry, view: ImageView, lowerRoot = ''): ImageNode | undefined {
  const node = view.find((lowerRoot + shell.lowerPath) as ByteString);
  const digest = parseMetacopy(shell.xattrs.get(OVERLAY.metacopy) as ByteString);
  const fits = node && fileType(node) === S_IFREG && node.size === shell.status.size;
  return fits && (!digest || digest === node.digest) ? node : undefined;
}

/** The kernel only warns of this, and then neither mount can be relied on. */
export async function refuseUpperInUse(upperdir: string, { signal }: OperationOptions): Promise<void> {
  const inUse = (by: string, remedy: string): CfstoreError =>
    new CfstoreError('UNSUPPORTED', `${upperdir} is in use by ${by}`, remedy);
  const identity = identityOf(upperdir);
  const visible = readMountTable().find((entry) => readMountRecord(entry)?.upperdir === identity);
  if (visible) throw inUse(`the mount at ${visible.target}`, 'Unmount that first.');
  // Asking the kernel leaves a complaint in its log, so it is asked only when in doubt.
  if (!mayHaveMount(upperdir)) return;
  for (let attempt = 0; isUpperInUse(upperdir); attempt++) {
    if (attempt === PAUSES.length)
      throw inUse('a mount that was lazily unmounted, or is in another namespace', 'Stop the programs that use it.');
    await setTimeout(PAUSES[attempt], undefined, { signal });
  }
}

/** Makes an upper directory safe to use with this image, or throws and changes nothing. */
export async function fitUpper(upperdir: string, image: VerityDigest, view: ImageView): Promise<void> {
  const orphans: ByteString[] = [];
  const copies: Buffer[] = [];
  let earlier: string | undefined;
  for (const entry of walkUpper(upperdir)) {
    if (entry.path === '') earlier = entry.xattrs.get(FITTED_TO);
    if (earlier === image) return;
    if (isShell(entry) && !contentOfShell(entry, view)) orphans.push(entry.path);
    if (entry.xattrs.get(ORIGIN)) copies.push(entry.location);
  }
  if (orphans.length > 0) {
    const example = quote(decodeUtf8(orphans.sort()[0] as ByteString));
    throw new CfstoreError(
      'UNSUPPORTED',
      `${upperdir} has a new mode, owner or name for ${plural(orphans.length, 'file')} that this image has changed or dropped, such as ${example}`,
      `Delete each from that directory to get this image's file. To keep the old one, mount ${earlier ?? 'the earlier image'} with that directory and run ": >> FILE".`,
    );
  }
  // To overlayfs, an empty value says that the file was copied, but not from where.
  for (const location of copies) setXattr(location, Buffer.from(ORIGIN), EMPTY);
  if (copies.length > 0) await syncFilesystem(upperdir);
  setXattr(upperdir, Buffer.from(FITTED_TO), Buffer.from(image));
}
