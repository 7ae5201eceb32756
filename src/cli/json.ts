/** JSON.stringify leaves some characters that a terminal acts on. */
export function jsonText(value: unknown, indent?: number): string {
  const escapeCharacter = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, null, indent).replace(/[\u007f-\u009f\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escapeCharacter);
}

/** One document in pieces: the fields of `head`, then a list that may be too long to hold at once. */
export function* jsonWithList(head: object, name: string, items: Iterable<unknown>): Generator<string> {
  yield jsonText({ ...head, [name]: [] }, 2).slice(0, -']\n}'.length);
  let separator = '';
  for (const item of items) {
    yield `${separator}\n    ${jsonText(item)}`;
    separator = ',';
  }
  yield '\n  ]\n}\n';
}
