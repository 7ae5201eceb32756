/* Progress and messages, on stderr: a bar on a terminal, plain lines elsewhere, or JSON lines on request. */
import type { OperationEvent, ProgressEvent } from '../operation.js';
import { formatCount, formatSize, printable } from '../text.js';
import { jsonText } from './json.js';
import { type Colour, columnsOf, displayWidth, fold, isInteractive, keepEnd, paint } from './terminal.js';

export const PROGRESS_STYLES = ['auto', 'plain', 'json', 'none'] as const;
export type ProgressStyle = (typeof PROGRESS_STYLES)[number];

interface Settings {
  quiet?: boolean;
  progress?: ProgressStyle;
}

/** Milliseconds between plain progress lines, which end up in logs. */
const LINE_INTERVAL = 2000;
const MAX_BAR = 30;
const MIN_BAR = 8;
const MIN_SUBJECT = 12;
/** Prints as `99.9 MB`. */
const WIDEST_SIZE = 99.9e6;
const ERASE_LINE = '\r\x1b[K';

function describeProgress({ unit, done, total, bytes }: ProgressEvent): string {
  if (unit === 'bytes') return `${formatSize(done)} of ${formatSize(total)}`;
  return `${formatCount(done)}/${formatCount(total)} ${unit}${bytes > 0 ? `, ${formatSize(bytes)}` : ''}`;
}

/** One line narrower than `columns`. Without room for the counts it shows a percentage, and then drops the bar. */
export function renderBar(event: ProgressEvent, columns: number): string {
  const share = Math.min(1, event.done / (event.total || 1));
  const subject = printable(event.subject);
  const percent = `${Math.floor(100 * share)}%`.padStart(4);
  const brief =
    event.unit !== 'bytes' && event.bytes > 0 ? `${percent} ${formatSize(event.bytes).padStart(7)}` : percent;
  // Room is kept for the final counts, so that the bar does not shrink as they grow.
  const widest = describeProgress({
    ...event,
    done: event.unit === 'bytes' ? WIDEST_SIZE : event.total,
    bytes: event.bytes && WIDEST_SIZE,
  });
  for (const [counts, reserved, leastSubject] of [
    [describeProgress(event), widest.length, Math.min(displayWidth(subject), 2 * MIN_SUBJECT)],
    [brief, brief.length, Math.min(displayWidth(subject), MIN_SUBJECT)],
  ] as const) {
    const room = columns - 1 - Math.max(reserved, counts.length) - ' [] '.length;
    if (room < leastSubject + MIN_BAR) continue;
    const label = keepEnd(subject, room - MIN_BAR);
    const width = Math.min(MAX_BAR, room - displayWidth(label));
    return `${label} [${'#'.repeat(Math.round(width * share)).padEnd(width, '-')}] ${counts}`;
  }
  return brief.trimStart().slice(0, Math.max(0, columns - 1));
}

function labelled(colour: Colour, label: string, message: string): string {
  return fold(`${label} ${message}`, columnsOf(process.stderr)).replace(label, paint(process.stderr, colour, label));
}

export class Reporter {
  readonly #settings: () => Settings;
  #barShown = false;
  #phase = '';
  #nextLine = 0;

  constructor(settings: () => Settings) {
    this.#settings = settings;
  }

  show(event: OperationEvent): void {
    const { quiet, progress } = this.#settings();
    if ((quiet && event.type !== 'warning') || (progress === 'none' && event.type === 'progress')) return;
    if (progress === 'json') this.#say(jsonText(event));
    else if (event.type === 'warning') this.#say(labelled('yellow', 'cfstore: warning:', event.message));
    else if (event.type === 'progress') this.#showProgress(event);
    else this.#say(fold(printable(event.message), columnsOf(process.stderr)));
  }

  /** `trace` is the lines of a stack trace, if one is wanted. */
  showFailure(code: string, message: string, trace: string[]): void {
    if (this.#settings().progress === 'json')
      this.#say(jsonText({ type: 'error', code, message, ...(trace.length > 0 && { trace }) }));
    else this.#say([labelled('red', 'cfstore:', message), ...trace.map(printable)].join('\n'));
  }

  #say(line: string): void {
    this.clear();
    process.stderr.write(`${line}\n`);
  }

  clear(): void {
    if (this.#barShown) process.stderr.write(ERASE_LINE);
    this.#barShown = false;
  }

  #showProgress(event: ProgressEvent): void {
    if (isInteractive(process.stderr) && this.#settings().progress !== 'plain') {
      process.stderr.write(ERASE_LINE + renderBar(event, columnsOf(process.stderr)));
      this.#barShown = true;
      return;
    }
    const phase = `${event.subject} ${event.unit}`;
    if (phase === this.#phase && performance.now() < this.#nextLine) return;
    this.#phase = phase;
    this.#nextLine = performance.now() + LINE_INTERVAL;
    this.#say(`${printable(event.subject)}: ${describeProgress(event)}`);
  }
}
