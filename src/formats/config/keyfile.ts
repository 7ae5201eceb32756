/* GLib's key files: `[group]` lines, `key=value` lines and `#` comments. */
import { malformed } from '../../errors.js';
import { quote } from '../../text.js';
import { readLines } from './text-file.js';

export type KeyGroup = Map<string, string>;

const ESCAPES: Record<string, string | undefined> = { s: ' ', n: '\n', t: '\t', r: '\r', '\\': '\\' };

export function parseKeyFile(bytes: Buffer): Map<string, KeyGroup> {
  const groups = new Map<string, KeyGroup>();
  let group: KeyGroup | undefined;
  for (const { number, text } of readLines(bytes)) {
    if (text.startsWith('#')) continue;
    if (text.startsWith('[') && text.endsWith(']')) {
      const name = text.slice(1, -1).trim();
      group = groups.get(name) ?? new Map();
      groups.set(name, group);
      continue;
    }
    const equals = text.indexOf('=');
    if (equals < 1) throw malformed(`line ${number} is neither "[group]" nor "key=value"`);
    const key = text.slice(0, equals).trim();
    // What is no key's name may be a URL with a password.
    const shown = /^[\w.-]{1,32}$/.test(key) ? quote(key) : 'a key';
    if (!group) throw malformed(`line ${number} sets ${shown} before any "[group]" line`);
    const value = text.slice(equals + 1).trim();
    group.set(
      key,
      value.replace(/\\(.)/g, (whole: string, letter: string): string => ESCAPES[letter] ?? whole),
    );
  }
  return groups;
}

export function formatKeyFile(name: string, group: KeyGroup): string {
  const escapeValue = (value: string): string =>
    value.replace(
      /[\\\n\t\r]|^ | $/g,
      (character) => `\\${Object.keys(ESCAPES).find((letter) => ESCAPES[letter] === character)}`,
    );
  return `[${name}]\n${[...group].map(([key, value]) => `${key}=${escapeValue(value)}\n`).join('')}`;
}

export function keyBoolean(group: KeyGroup, key: string): boolean | undefined {
  const value = group.get(key);
  if (value === undefined) return undefined;
  if (/^(true|1|false|0)$/i.test(value)) return /^(true|1)$/i.test(value);
  throw malformed(`${key} is ${quote(value)}, and must be true or false`);
}

export function keyList(group: KeyGroup, key: string, separator: RegExp = /;/): string[] {
  return (group.get(key) ?? '').split(separator).flatMap((item) => item.trim() || []);
}
