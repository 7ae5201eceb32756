/*
 * The "newc" cpio archive that Linux unpacks into an initramfs. Each member is
 *
 *   "070701", thirteen numbers of eight hex digits, the name and a NUL, padding to 4 bytes, the content, padding again
 */
import { alignUp } from '../bytes.js';
import { S_IFDIR, S_IFREG } from '../inode.js';

export interface CpioFile {
  /** With no slash first. */
  path: string;
  content: Uint8Array | string;
  isProgram?: boolean;
}

/** All belongs to root and has the time 0, so the same files give the same bytes. The kernel makes no directory by itself. */
export function encodeCpio(files: readonly CpioFile[]): Buffer {
  const pieces: Uint8Array[] = [];
  const directories = new Set<string>();
  const add = (path: string, mode: number, content: Uint8Array | string = ''): void => {
    const [name, bytes] = [Buffer.from(`${path}\0`), Buffer.from(content)];
    const [inode, links] = [pieces.length + 1, 1];
    const fields = [inode, mode, 0, 0, links, 0, bytes.length, 0, 0, 0, 0, name.length, 0];
    const header = Buffer.from(`070701${fields.map((field) => field.toString(16).padStart(8, '0')).join('')}`);
    for (const piece of [Buffer.concat([header, name]), bytes])
      pieces.push(Buffer.concat([piece], alignUp(piece.length, 4)));
  };
  for (const { path, content, isProgram } of files) {
    for (const { index } of path.matchAll(/\//g)) {
      const directory = path.slice(0, index);
      if (!directories.has(directory)) add(directory, S_IFDIR | 0o755);
      directories.add(directory);
    }
    add(path, S_IFREG | (isProgram ? 0o755 : 0o644), content);
  }
  add('TRAILER!!!', 0);
  return Buffer.concat(pieces);
}
