/* Progress and messages, on stderr: a bar on a terminal, and plain lines elsewhere. */
import type { OperationEvent, ProgressEvent } from '../operation.js';
import { formatCount, formatSize, printable } from '../text.js';

/** Milliseconds between plain progress lines, which end up in logs. */
const LINE_INTERVAL = 2000;
const MAX_BAR = 30;
const MIN_BAR = 8;
const ERASE_LINE = '\r\x1b[K';

function describeProgress({ unit, done, total, bytes }: ProgressEvent): string {
  if (unit === 'bytes') return `${formatSize(done)} of ${formatSize(total)}`;
  return `${formatCount(done)}/${formatCount(total)} ${unit}${bytes > 0 ? `, ${formatSize(bytes)}` : ''}`;
}

/** One line narrower than `columns`. The bar goes first when there is no room, then the subject. */
export function renderBar(event: ProgressEvent, columns: number): string {
  const counts = describeProgress(event);
  const subject = printable(event.subject);
  const room = columns - 1 - counts.length - 1;
  const width = Math.min(MAX_BAR, room - subject.length - 3);
  if (width >= MIN_BAR) {
    const filled = Math.round(width * Math.min(1, event.done / (event.total || 1)));
    return `${subject} [${'#'.repeat(filled).padEnd(width, '-')}] ${counts}`;
  }
  if (room < 4) return counts.slice(0, Math.max(0, columns - 1));
  return `${subject.length > room ? `…${subject.slice(1 - room)}` : subject} ${counts}`;
}

export class Reporter {
  readonly #isQuiet: () => boolean;
  #barShown = false;
  #phase = '';
  #nextLine = 0;

  constructor(isQuiet: () => boolean) {
    this.#isQuiet = isQuiet;
  }

  show(event: OperationEvent): void {
    if (event.type === 'warning') this.say(`cfstore: warning: ${event.message}`);
    else if (this.#isQuiet()) return;
    else if (event.type === 'progress') this.#showProgress(event);
    else this.say(printable(event.message));
  }

  say(line: string): void {
    this.clear();
    process.stderr.write(`${line}\n`);
  }

  clear(): void {
    if (this.#barShown) process.stderr.write(ERASE_LINE);
    this.#barShown = false;
  }

  #showProgress(event: ProgressEvent): void {
    if (process.stderr.isTTY && process.env.TERM !== 'dumb') {
      process.stderr.write(ERASE_LINE + renderBar(event, process.stderr.columns || 80));
      this.#barShown = true;
      return;
    }
    const phase = `${event.subject} ${event.unit}`;
    if (phase === this.#phase && performance.now() < this.#nextLine) return;
    this.#phase = phase;
    this.#nextLine = performance.now() + LINE_INTERVAL;
    this.say(`${printable(event.subject)}: ${describeProgress(event)}`);
  }
}
