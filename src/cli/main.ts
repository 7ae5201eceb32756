import { constants } from 'node:os';
import { basename } from 'node:path';
import { CommanderError } from 'commander';
import { CfstoreError, classify } from '../errors.js';
import { printable, withoutSecrets } from '../text.js';
import { Context } from './context.js';
import { mountHelper, mountHelperStatus } from './mount-helper.js';
import { createProgram } from './program.js';

const EXIT_FAILED = 1;
const EXIT_USAGE = 2;

const [, script = '', first, second] = process.argv;
/** To remount a FUSE mount that has no line in /etc/fstab, mount.fuse runs `cfstore SOURCE DIR -o OPTIONS`. */
const isMountHelper = basename(script) === 'mount.cfstore' || first?.startsWith('composefs:');

class Interrupted extends Error {
  readonly status: number;

  constructor(signal: NodeJS.Signals) {
    super(`stopped by ${signal}`);
    this.status = 128 + constants.signals[signal];
  }
}

function describeFailure(thrown: unknown, context: Context): { status: number; code: string; message: string } {
  const error = classify(thrown);
  if (error instanceof Interrupted)
    return { status: error.status, code: 'INTERRUPTED', message: error.message + context.resumeHint };
  if (error instanceof CommanderError) {
    // The value of a mistyped option may be a credential.
    const message = error.message
      .replace(/^error: /, '')
      .replace(/^(unknown option '(?:--[\w-]*(?![\w'-])|-[^-](?!'))).*'/s, "$1'");
    return { status: EXIT_USAGE, code: 'USAGE', message };
  }
  if (error instanceof CfstoreError)
    return { status: error.code === 'USAGE' ? EXIT_USAGE : EXIT_FAILED, code: error.code, message: error.message };
  return {
    status: EXIT_FAILED,
    code: 'INTERNAL',
    message: `unexpected ${String(error)}. Run it again with -v and report the output.`,
  };
}

function traceOf(error: unknown): string[] {
  return error instanceof Error ? [...withoutSecrets(error.stack ?? '').split('\n'), ...traceOf(error.cause)] : [];
}

async function main(): Promise<number> {
  const controller = new AbortController();
  // Only the first of each signal is caught, so a second Ctrl-C ends the process at once.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const)
    process.once(signal, () => controller.abort(new Interrupted(signal)));
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') process.stderr.write(`cfstore: cannot write the output: ${error.message}\n`);
    process.exit(error.code === 'EPIPE' ? 128 + constants.signals.SIGPIPE : EXIT_FAILED);
  });
  // Losing the progress display is no reason to stop an update.
  process.stderr.on('error', () => {});

  const context = new Context(controller.signal);
  try {
    await (isMountHelper ? mountHelper(context) : createProgram(context, process.argv.slice(2))).parseAsync();
    return context.failed ? EXIT_FAILED : 0;
  } catch (error) {
    if (error instanceof CommanderError && error.exitCode === 0) return 0;
    const { status, code, message } = describeFailure(error, context);
    const line = context.nameRepository(printable(withoutSecrets(message).replaceAll('\n', ' ')));
    const helpWasShown = error instanceof CommanderError && error.code === 'commander.help';
    if (!helpWasShown)
      context.reporter.showFailure(code, line, context.globals.verbose && code !== 'USAGE' ? traceOf(error) : []);
    if (context.globals.json)
      context.print({ error: { code, message: helpWasShown ? 'no command was given' : line } }, () => []);
    return isMountHelper ? mountHelperStatus(code) : status;
  } finally {
    context.reporter.clear();
  }
}

/** The FUSE server never lets the event loop turn, so it must leave signals to their default actions. */
async function serveFuse(request: string): Promise<number> {
  await (await import('../mount/fuse/launch.js')).runFuseServer(request);
  // fusermount3 is still there, and waits for this process to end.
  process.exit(0);
}

/** Node's own exit would wait for the thread that reads from the kernel, and meanwhile every open would hang. */
async function serveOnDemand(): Promise<number> {
  process.on('exit', () => process.kill(process.pid, 'SIGKILL'));
  await (await import('../mount/on-demand/server.js')).runServer(process.stdin);
  process.exit(0);
}

const SERVERS = new Map([
  ['serve-fuse', serveFuse],
  ['serve-on-demand', serveOnDemand],
]);

((second && SERVERS.get(first ?? '')?.(second)) || main()).then((status) => {
  process.exitCode = status;
  // With nothing left to do, Node would still take its heap apart, which the kernel does faster.
  process.once('beforeExit', () => process.exit());
});
