const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}\p{Cs}]/gu;
/** What shows as nothing or as a plain space. Joiners and variation selectors are ordinary after a letter that is not ASCII. */
const INVISIBLE = /(?!(?<=\P{ASCII})(\u200c|\u200d|\p{VS}))\p{DI}|(?![ \u3000])\p{Zs}|\s$/gu;
/** A backslash that would read as the start of one of our escapes. */
const FALSE_ESCAPE = /\\(?=x[01][\da-f]|x7f|u[\da-f]{4})/g;
/** A private key in armour, in bare PKCS #8, or as OSTree's 64 bytes of base64. The last has capitals, unlike most paths. */
const SECRET_KEY =
  /-{0,5}BEGIN [A-Z ]{0,20}PRIVATE KEY.*?(END [A-Z ]{0,40}-+|$)|MC4CAQAwBQYDK2Vw[\w+/]*|(?<![\w+/])(?=([a-z\d+/]*[A-Z]){12})[A-Za-z\d+/]{86}(?![\w+/])=*/gs;

const URL_LOGIN = /(?<=:\/\/)[^\s/]+@/g;

function escapeCharacter(character: string): string {
  if (character.length > 1) return character.split('').map(escapeCharacter).join('');
  const code = character.charCodeAt(0);
  return code < 0x20 || code === 0x7f
    ? `\\x${code.toString(16).padStart(2, '0')}`
    : `\\u${code.toString(16).padStart(4, '0')}`;
}

/** Escapes whatever could move a terminal's cursor, change its colours or reorder its text. Doing so twice changes nothing more. */
export function printable(text: string): string {
  return text.replace(UNSAFE, escapeCharacter);
}

/** `printable` for a name, so that no two print alike. Other backslashes stay, since systemd's names have many. */
export function showName(name: string): string {
  return printable(name.replace(FALSE_ESCAPE, escapeCharacter).replace(INVISIBLE, escapeCharacter));
}

/** For messages. A key or a URL that was typed in the wrong place would otherwise be quoted as a name or a path. */
export function withoutSecrets(text: string): string {
  return text.replace(SECRET_KEY, '[a secret key]').replace(URL_LOGIN, '…@');
}

/** Untrusted text in quotes, cut to a length that fits in a message. */
export function quote(text: string): string {
  const whole = withoutSecrets(text);
  return `"${showName(whole.length > 300 ? `${whole.slice(0, 60)}…${whole.slice(-40)}` : whole)}"`;
}

/** Text as one word of a command line that is shown for someone to run. */
export function shellWord(text: string): string {
  return /^[\w/.:@=+,][-\w/.:@=+,%]*$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export function abbreviate(id: string): string {
  return `${id.slice(0, 12)}…`;
}

/** Not `toLocaleString`, whose first call takes longer than most commands. */
export function formatCount(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}

export function plural(count: number, noun: string, nouns: string = `${noun}s`): string {
  return `${formatCount(count)} ${count === 1 ? noun : nouns}`;
}

/** Decimal units, as `ostree` prints them. */
export function formatSize(bytes: number): string {
  const units = ['B', 'kB', 'MB', 'GB', 'TB', 'PB'];
  let unit = 0;
  let value = bytes;
  for (; value >= 999.5 && unit < units.length - 1; unit++) value /= 1000;
  return `${value.toFixed(unit > 0 && value < 99.95 ? 1 : 0)} ${units[unit]}`;
}

/** A sentence that offers the candidates closest to `wanted`, or undefined if none is close. */
export function suggest(wanted: string, candidates: Iterable<string>): string | undefined {
  const target = wanted.toLowerCase();
  const tolerance = Math.min(6, Math.max(2, Math.floor(target.length / 4)));
  const close: { name: string; distance: number }[] = [];
  for (const name of candidates) {
    const candidate = name.toLowerCase();
    const distance = editDistance(target, candidate, tolerance);
    if (distance <= tolerance || candidate.includes(target)) close.push({ name, distance });
  }
  if (close.length === 0) return undefined;
  close.sort((a, b) => a.distance - b.distance || a.name.length - b.name.length);
  const names = close.slice(0, 3).map(({ name }) => quote(name));
  return `Did you mean ${names.join(' or ')}?`;
}

/** Levenshtein distance, or any number above `cutoff` once it is known to exceed that. */
export function editDistance(a: string, b: string, cutoff: number): number {
  if (Math.abs(a.length - b.length) > cutoff) return cutoff + 1;
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const substitution = (previous[j] as number) + (a[i] === b[j] ? 0 : 1);
      row.push(Math.min(substitution, (previous[j + 1] as number) + 1, (row[j] as number) + 1));
    }
    if (Math.min(...row) > cutoff) return cutoff + 1;
    previous = row;
  }
  return previous[b.length] as number;
}

/** Unix seconds as UTC, such as `2026-01-31 12:00:00 UTC`. */
export function formatTime(seconds: number): string {
  const date = new Date(seconds * 1000);
  return Number.isNaN(date.getTime())
    ? `${seconds} s after 1970`
    : date
        .toISOString()
        .replace('T', ' ')
        .replace(/\.\d+Z$/, ' UTC');
}

export function sum<T>(items: Iterable<T>, amountOf: (item: T) => number): number {
  let total = 0;
  for (const item of items) total += amountOf(item);
  return total;
}
