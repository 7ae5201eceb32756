/* Sizes and times as people type them. Each function gives undefined for text that it cannot read. */

const UNITS: [RegExp, number][] = [
  [/^(ms|msec)$/, 0.001],
  [/^(s|secs?|seconds?)$/, 1],
  [/^(m|mins?|minutes?)$/, 60],
  [/^(h|hrs?|hours?)$/, 3600],
  [/^(d|days?)$/, 86_400],
];

/** A time such as `30s` or `24h`, in units of `base` seconds, which is also what a bare number counts. */
export function parseDuration(text: string, base: number): number | undefined {
  const [, amount, unit = ''] = /^(\d{1,9}(?:\.\d+)?) ?([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
  const length = unit === '' ? base : UNITS.find(([name]) => name.test(unit))?.[1];
  return amount && length ? (Number(amount) * length) / base : undefined;
}

/** Bytes from text such as `500`, `64k`, `1.5MB` or `2GiB`. Units without the `i` are decimal. */
export function parseSize(text: string): number | undefined {
  const [, amount, prefix = '', binary] = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?b?$/i.exec(text.trim()) ?? [];
  const power = prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0;
  return amount === undefined ? undefined : Math.round(Number(amount) * (binary ? 1024 : 1000) ** power);
}

/** Bytes from a size, or from a percentage of `total`. */
export function parseReserve(reserve: unknown, total = 0): number | undefined {
  if (typeof reserve !== 'string' && typeof reserve !== 'number') return undefined;
  const percent = /^(\d\d?(?:\.\d+)?)%$/.exec(String(reserve).trim())?.[1];
  return percent ? (total * Number(percent)) / 100 : parseSize(String(reserve));
}

/** Unix seconds. A time with no zone is UTC, so that it means the same on every machine. */
export function parseTime(text: string): number | undefined {
  // Past the year 9999, `show` prints a year of six digits, and then a count of seconds.
  const seconds = /^@(\d{1,15})$|^(\d{1,15}) s after 1970$/.exec(text);
  if (seconds) return Number(seconds[1] ?? seconds[2]);
  const [, date, time = '00:00', zone = 'Z'] =
    /^((?:\d{4}|\+\d{6})-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?) ?(?:Z|UTC|([+-]\d\d:?\d\d))?)?$/.exec(text) ?? [];
  const milliseconds = Date.parse(`${date}T${time}${zone}`);
  const isRealDay = milliseconds >= 0 && new Date(`${date}T00:00Z`).toISOString().startsWith(date as string);
  return isRealDay ? milliseconds / 1000 : undefined;
}
