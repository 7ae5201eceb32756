/* How wide text is on a terminal, and whether it may have colour. */

const COLOURS = { red: 31, green: 32, yellow: 33 };
export type Colour = keyof typeof COLOURS;

const ASCII = /^[ -~]*$/;
const NO_WIDTH = /[\p{Mn}\p{Me}\p{Cf}]/u;
const WIDE =
  /[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff00-\uff60\uffe0-\uffe6\u{20000}-\u{3fffd}]/u;

export function isInteractive(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

/** Unlimited for a pipe or a file, whose reader wants whole lines. */
export function columnsOf(stream: NodeJS.WriteStream): number {
  return stream.isTTY ? stream.columns || 80 : Number.POSITIVE_INFINITY;
}

export function paint(stream: NodeJS.WriteStream, colour: Colour, text: string): string {
  return isInteractive(stream) && !process.env.NO_COLOR ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text;
}

export function displayWidth(text: string): number {
  if (ASCII.test(text)) return text.length;
  let width = 0;
  for (const character of text) width += NO_WIDTH.test(character) ? 0 : WIDE.test(character) ? 2 : 1;
  return width;
}

/** Lines no wider than `width`, broken at spaces where there are any. */
export function wrap(text: string, width: number): string[] {
  const lines: string[] = [];
  let line = '';
  for (const character of text) {
    if (line && displayWidth(line + character) > width) {
      const space = character === ' ' ? line.length : line.lastIndexOf(' ');
      lines.push(space > 0 ? line.slice(0, space) : line);
      line = space > 0 ? line.slice(space + 1) : '';
      if (character === ' ') continue;
    }
    line += character;
  }
  return [...lines, line];
}

/** A sentence broken between words, where the terminal would break it anywhere. Ids and paths stay whole. */
export function fold(text: string, width: number): string {
  if (displayWidth(text) <= width) return text;
  // A number keeps its unit.
  const [first = '', ...words] = text.split(/ (?!(?:[kMGT]?B|s)\b)/);
  const lines = [first];
  for (const word of words) {
    const longer = `${lines.at(-1)} ${word}`;
    if (displayWidth(longer) <= width) lines[lines.length - 1] = longer;
    else lines.push(`  ${word}`);
  }
  return lines.join('\n');
}

/** The end of `text`, which tells refs apart better than the start does. */
export function keepEnd(text: string, width: number): string {
  if (displayWidth(text) <= width) return text;
  const characters = [...text].slice(-width);
  while (displayWidth(characters.join('')) >= width) characters.shift();
  return `…${characters.join('')}`;
}
