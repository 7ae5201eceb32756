import type { Command } from 'commander';
import { printable } from '../../text.js';
import type { Context } from '../context.js';
import { examples, REVISION } from '../help.js';

type Chunks = AsyncIterable<Buffer>;

export function catCommand(program: Command, context: Context): void {
  program
    .command('cat')
    .description("print one of a commit's files")
    .argument('<rev>', REVISION)
    .argument('<path>', 'a file in the commit; symlinks are followed inside it')
    .addHelpText('after', examples('cat os/base /etc/os-release'))
    .action(async (revision: string, path: string) => {
      const { readFile } = await import('../../store/browse/contents.js');
      const chunks = readFile(await context.openRepository(), revision, path, context.operation);
      const output = context.globals.json ? asJson(chunks) : process.stdout.isTTY ? asSafeText(chunks) : chunks;
      for await (const piece of output) await context.write(piece);
    });
}

/** Nothing comes out before the first chunk, so that a failure to open the file is the only document. */
async function* asJson(chunks: Chunks): AsyncGenerator<string> {
  let opening = '{\n  "base64": "';
  let rest: Buffer = Buffer.alloc(0);
  let size = 0;
  for await (const chunk of chunks) {
    const bytes = Buffer.concat([rest, chunk]);
    const whole = bytes.length - (bytes.length % 3);
    yield opening + bytes.toString('base64', 0, whole);
    [opening, rest, size] = ['', bytes.subarray(whole), size + chunk.length];
  }
  yield `${opening}${rest.toString('base64')}",\n  "size": ${size}\n}\n`;
}

/** A commit's content must not drive the terminal. A pipe or a file gets the exact bytes. */
async function* asSafeText(chunks: Chunks): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  for await (const chunk of chunks) yield decoder.decode(chunk, { stream: true }).replace(/[^\n\t]+/g, printable);
  yield decoder.decode();
}
