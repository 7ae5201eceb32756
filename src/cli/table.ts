import { abbreviate, showName } from '../text.js';
import { columnsOf, displayWidth, wrap } from './terminal.js';

const GAP = '  ';
/** Text wrapped any narrower is harder to read than stacked rows. */
const MIN_WRAPPED = 20;
/** A cell that is this much wider than is usual in its column would push all other rows apart. */
const MAX_EXCESS = 80;
const ID = /\b[0-9a-f]{64,128}\b/g;

/**
 * Aligned lines. Columns whose index is in `rightAligned` suit numbers. A table too wide for the terminal
 * abbreviates its ids, then wraps its last column, then puts long cells on lines of their own.
 */
export function table(
  rows: string[][],
  rightAligned: number[] = [],
  columns: number = columnsOf(process.stdout),
): string[] {
  const cells = rows.map((row) => row.map(showName));
  const usual = widthsOf(cells).map((_, column) => median(cells.map((row) => displayWidth(row[column] ?? ''))));
  const isOdd = (row: string[]): boolean =>
    row.slice(0, -1).some((cell, column) => displayWidth(cell) > (usual[column] ?? 0) + MAX_EXCESS);
  const ordinary = layOut(
    cells.filter((row) => !isOdd(row)),
    rightAligned,
    columns,
  ).reverse();
  return cells.flatMap((row) => (isOdd(row) ? layOut([row], rightAligned, columns)[0] : ordinary.pop()) ?? []);
}

/** The lower one, of an even count. */
function median(numbers: number[]): number {
  return numbers.sort((a, b) => a - b)[(numbers.length - 1) >> 1] ?? 0;
}

/** The lines of each row. */
function layOut(safe: string[][], rightAligned: number[], columns: number): string[][] {
  const fits = (lines: string[]): boolean => lines.every((line) => displayWidth(line) <= columns);
  const whole = align(safe, rightAligned);
  if (fits(whole)) return whole.map((line) => [line]);
  const short = safe.map((row) => row.map((cell) => cell.replace(ID, abbreviate)));
  const widths = widthsOf(short);
  const last = widths.length - 1;
  const indent = widths.slice(0, last).reduce((total, width) => total + width + GAP.length, 0);
  const abbreviated = align(short, rightAligned);
  if (fits(abbreviated)) return abbreviated.map((line) => [line]);

  if (last < 1 || (columns - indent >= MIN_WRAPPED && !rightAligned.includes(last))) {
    const wrapRow = (row: string[]): string[][] =>
      wrap(row[last] ?? '', columns - indent).map((piece, index) => [
        ...widths.slice(0, last).map((_, column) => (index === 0 ? (row[column] ?? '') : '')),
        piece,
      ]);
    const wrapped = short.map(wrapRow);
    const lines = align(wrapped.flat(), rightAligned).reverse();
    return wrapped.map((pieces) => pieces.map(() => lines.pop() as string));
  }
  return stack(short, rightAligned, columns);
}

function stack(rows: string[][], rightAligned: number[], columns: number): string[][] {
  const rest = rows.map((row) => row.slice(1));
  const shifted = rightAligned.map((column) => column - 1);
  const aligned = align(rest, shifted);
  const room = columns - GAP.length;
  const firstWidth = aligned.reduce((least, line) => Math.min(least, room - displayWidth(line)), room);
  return rows.map(([first = ''], index) => {
    const line = aligned[index] as string;
    if (firstWidth < 0) {
      const cells = (rest[index] as string[]).filter(Boolean).flatMap((cell) => wrap(cell, room));
      return [...wrap(first, columns), ...cells.map((text) => GAP + text)];
    }
    const beside = (text: string): string =>
      (text + ' '.repeat(firstWidth - displayWidth(text)) + GAP + line).trimEnd();
    return displayWidth(first) <= firstWidth ? [beside(first)] : [...wrap(first, columns), beside('')].filter(Boolean);
  });
}

function widthsOf(rows: string[][]): number[] {
  const widths: number[] = [];
  for (const row of rows)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, displayWidth(cell));
  return widths;
}

function align(rows: string[][], rightAligned: number[]): string[] {
  const widths = widthsOf(rows);
  const pad = (cell: string, column: number): string => {
    const padding = ' '.repeat((widths[column] ?? 0) - displayWidth(cell));
    return rightAligned.includes(column) ? padding + cell : cell + padding;
  };
  return rows.map((row) => row.map(pad).join(GAP).trimEnd());
}
