import { printable } from '../text.js';

/** Aligned lines. Columns whose index is in `rightAligned` suit numbers. */
export function table(rows: string[][], rightAligned: number[] = []): string[] {
  const safe = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of safe)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  const pad = (cell: string, column: number): string =>
    rightAligned.includes(column) ? cell.padStart(widths[column] ?? 0) : cell.padEnd(widths[column] ?? 0);
  return safe.map((row) => row.map(pad).join('  ').trimEnd());
}
