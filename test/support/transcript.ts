/* The manual's transcripts: lines that start with `$ ` are commands, and the others are what those print. */

/** What differs from run to run, and what stands for it in a comparison. */
const VARIABLES = [
  [/\r/g, ''],
  // A terminal shows progress only while it lasts.
  [/^\S+: \d+\/\d+ (directories|files|objects)\b.*\n/gm, ''],
  [/\d{4}-\d\d-\d\d \d\d:\d\d:\d\d UTC/g, 'TIME'],
  [/\b[\d.]+ [kMG]?B\b/g, 'SIZE'],
  [/\b[\d.]+ s\b/g, 'DURATION'],
  // Columns are as wide as their values.
  [/ {2,}/g, '  '],
];
/** A checksum or an ed25519 key, whole or abbreviated. */
const ID = /[\w+/]{12}…|\b[0-9a-f]{64}\b|[\w+/]{43}=/g;

/** A script that prints the transcript anew, with errors among the output as on a terminal. */
export function scriptOf(transcript) {
  const commands = transcript.split('\n').filter((line) => line.startsWith('$ '));
  const echoed = commands.map((line) => `printf '%s\\n' '${line.replaceAll("'", "'\\''")}'\n${line.slice(2)}`);
  return ['exec 2>&1', ...echoed].join('\n');
}

/** Ids are numbered as they first appear, so it still counts which of them are equal. */
export function withoutVariables(text) {
  const ids = [...new Set(text.match(ID)?.map((id) => id.slice(0, 12)))];
  const numbered = text.replace(ID, (id) => `ID${ids.indexOf(id.slice(0, 12))}`);
  return VARIABLES.reduce((result, [pattern, name]) => result.replace(pattern, name), numbered);
}
