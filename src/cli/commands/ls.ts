import { isUtf8 } from 'node:buffer';
import type { Command } from 'commander';
import type { FileInfo, ListOptions } from '../../store/browse/list.js';
import { formatSize, printable, showName } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';
import { jsonWithList } from '../json.js';
import { addOptions } from '../options.js';

interface LsOptions extends ListOptions {
  long?: boolean;
  xattrs?: boolean;
  checksum?: boolean;
  bytes?: boolean;
}

const TYPE_LETTERS = { file: '-', directory: 'd', symlink: 'l' };

export function lsCommand(program: Command, context: Context): void {
  const command = program
    .command('ls')
    .description("list a commit's files")
    .argument('<rev>', REVISION)
    .argument('[path]', 'a file or directory in the commit (default: /)')
    .option('-l, --long', 'show modes, owners, sizes and symlink targets')
    .option('-X, --xattrs', 'show extended attributes')
    .option('-C, --checksum', 'show OSTree checksums')
    .option('--bytes', 'with -l, show exact sizes');
  addOptions(command, 'list')
    .addHelpText('after', examples('ls -l os/base /usr/bin', 'ls -RX os/base'))
    .action(async (revision: string, path: string | undefined, options: LsOptions) => {
      const { listFiles } = await import('../../store/browse/list.js');
      const { commit, entries } = await listFiles(await context.openRepository(), revision, { ...options, path });
      await context.stream(
        context.globals.json ? jsonWithList({ commit }, 'entries', entries) : lines(entries, options),
      );
    });
}

/** Two passes, where `table` would hold every row. */
function* lines(entries: Iterable<FileInfo>, { long, xattrs, checksum, bytes }: LsOptions): Generator<string> {
  const ownerOf = ({ uid, gid }: FileInfo): string => `${uid}:${gid}`;
  const sizeOf = ({ type, size }: FileInfo): string => (type !== 'file' ? '-' : bytes ? `${size}` : formatSize(size));
  let [ownerWidth, sizeWidth] = [0, 0];
  for (const entry of long ? entries : []) {
    ownerWidth = Math.max(ownerWidth, ownerOf(entry).length);
    sizeWidth = Math.max(sizeWidth, sizeOf(entry).length);
  }
  for (const entry of entries) {
    const cells = long ? [formatMode(entry), ownerOf(entry).padEnd(ownerWidth), sizeOf(entry).padStart(sizeWidth)] : [];
    if (checksum) cells.push(entry.checksum);
    const path = showName(entry.path);
    // The first arrow is the one that leads to the target.
    cells.push(
      long && entry.target ? `${path.replace(/ ->(?= |$)/g, ' -\\u003e')} -> ${showName(entry.target)}` : path,
    );
    yield `${cells.join(' ')}\n`;
    for (const { name, hex } of xattrs ? entry.xattrs : []) yield `    ${showName(name)}=${formatValue(hex)}\n`;
  }
}

function formatMode({ type, mode }: FileInfo): string {
  const triple = (shift: number, specialBit: number, special: string): string => {
    const bits = mode >> shift;
    return (bits & 4 ? 'r' : '-') + (bits & 2 ? 'w' : '-') + (mode & specialBit ? special : '-x').charAt(bits & 1);
  };
  return TYPE_LETTERS[type] + triple(6, 0o4000, 'Ss') + triple(3, 0o2000, 'Ss') + triple(0, 0o1000, 'Tt');
}

/** Text in quotes, and anything else in hex. SELinux labels end in a NUL. */
function formatValue(hex: string): string {
  const value = Buffer.from(hex, 'hex');
  const whole = value.toString();
  const text = whole.replace(/(?<=.)\0$/, '');
  if (!isUtf8(value) || printable(text) !== text) return `0x${hex}`;
  return `"${text.replace(/["\\]/g, '\\$&')}${text === whole ? '' : '\\0'}"`;
}
