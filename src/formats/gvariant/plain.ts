/* A value of any type as plain data, for showing. */
import { malformed } from '../../errors.js';
import { quote } from '../../text.js';
import { viewOf } from '../bytes.js';
import * as gv from './codecs.js';

/** Bytes are hex, a tuple is a list, and a number that a double cannot hold is text. */
export type PlainValue = null | boolean | number | string | PlainValue[] | { [key: string]: PlainValue };

/** As in GLib. */
const MAX_DEPTH = 128;

type Reader = gv.Codec<PlainValue>;

function reading<T>(codec: gv.Codec<T>, toPlain: (value: T) => PlainValue): Reader {
  return { ...codec, read: (bytes, start, end) => toPlain(codec.read(bytes, start, end)), write: () => {} };
}

/** By type: its size, and how to read it. */
const NUMBERS: Record<string, [number, (view: DataView, at: number, little: boolean) => number | bigint] | undefined> =
  {
    y: [1, (view, at) => view.getUint8(at)],
    n: [2, (view, at, little) => view.getInt16(at, little)],
    q: [2, (view, at, little) => view.getUint16(at, little)],
    i: [4, (view, at, little) => view.getInt32(at, little)],
    h: [4, (view, at, little) => view.getInt32(at, little)],
    u: [4, (view, at, little) => view.getUint32(at, little)],
    x: [8, (view, at, little) => view.getBigInt64(at, little)],
    t: [8, (view, at, little) => view.getBigUint64(at, little)],
    d: [8, (view, at, little) => view.getFloat64(at, little)],
  };

function leaf(code: string, littleEndian: boolean): Reader | undefined {
  if (/^[sog]$/.test(code)) return reading(gv.string, (value) => value);
  if (code === 'b') return reading(gv.boolean, (value) => value);
  const [size, get] = NUMBERS[code] ?? [];
  if (!size || !get) return undefined;
  const read = (bytes: Buffer, at: number): PlainValue => {
    const value = get(viewOf(bytes), at, littleEndian);
    return typeof value === 'number' || Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  };
  return { signature: code, alignment: size, fixedSize: size, read, write: () => {} };
}

export function plainValue({ signature, bytes }: gv.Variant, littleEndian: boolean, depth = 0): PlainValue {
  const invalid = (): Error => malformed(`the type ${quote(signature)} is not valid, or is nested too deeply`);
  let at = 0;
  const next = (level: number): Reader => {
    const code = signature[at++] ?? '';
    if (level > MAX_DEPTH) throw invalid();
    if (code === 'v') return reading(gv.variant, (inner) => plainValue(inner, littleEndian, level + 1));
    if (code === 'm') return maybe(next(level + 1));
    if (code === 'a') {
      const [first, element] = [signature[at], next(level + 1)];
      if (first === 'y') return reading(gv.bytes, (value) => value.toString('hex'));
      return reading(gv.array(element), (items) =>
        first === '{' ? Object.fromEntries(items as PlainValue[][]) : items,
      );
    }
    if (code === '(' || code === '{') {
      const members: Reader[] = [];
      while (signature[at] !== (code === '(' ? ')' : '}')) members.push(next(level + 1));
      at++;
      if (code === '{' && members.length !== 2) throw invalid();
      return members.length === 0
        ? reading(gv.byte, () => [])
        : reading(gv.struct<Record<number, PlainValue>>({ ...members }), Object.values);
    }
    const simple = leaf(code, littleEndian);
    if (!simple) throw invalid();
    return simple;
  };
  const reader = next(depth);
  if (at !== signature.length) throw invalid();
  return gv.decode(reader, bytes);
}

/** Nothing at all, or the value, with a zero after it if its size varies. */
function maybe(inner: Reader): Reader {
  const read = (bytes: Buffer, start: number, end: number): PlainValue =>
    start === end ? null : gv.decode(inner, bytes.subarray(start, inner.fixedSize > 0 ? end : end - 1));
  return { ...inner, fixedSize: 0, read };
}
