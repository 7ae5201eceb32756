import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AnswerReader, UnusualAnswer } from '../../src/remote/transport/http/answer-reader.js';
import { damagedCopies } from '../support/damage.js';

const encode = ({ status, etag, body }) =>
  Buffer.concat([
    Buffer.from(`HTTP/1.1 ${status} X\r\nETag:  ${etag} \r\nContent-Length: ${body.length}\r\n\r\n`),
    body,
  ]);

function read(pieces) {
  const answers = [];
  let current = null;
  const reader = new AnswerReader({
    onHead(status, { etag }) {
      current = { status, etag, body: Buffer.alloc(0) };
    },
    onData(chunk) {
      current.body = Buffer.concat([current.body, chunk]);
    },
    onEnd: () => answers.push(current),
  });
  for (const piece of pieces) reader.write(piece);
  return answers;
}

test('answers come out the same wherever their bytes are cut', () => {
  const answer = fc.record({
    status: fc.constantFrom(200, 404, 503),
    etag: fc.stringMatching(/^"[a-z:]{0,9}"$/),
    body: fc
      .constantFrom('', 'x', '\r\n\r\n', 'HTTP/1.1 200 X\r\n\r\n', 'y'.repeat(300))
      .map((text) => Buffer.from(text)),
  });
  const property = fc.property(fc.array(answer), fc.array(fc.nat(), { maxLength: 60 }), (answers, cuts) => {
    const bytes = Buffer.concat(answers.map(encode));
    const ends = [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
    expect(read(ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end)))).toEqual(answers);
  });
  fc.assert(property);
});

test.each([
  ['HTTP/1.0', 'HTTP/1.0 200 X\r\ncontent-length: 0\r\n\r\n'],
  ['an interim answer', 'HTTP/1.1 100 X\r\ncontent-length: 0\r\n\r\n'],
  ['a status with no body', 'HTTP/1.1 304 X\r\ncontent-length: 9\r\n\r\n'],
  ['no length', 'HTTP/1.1 200 X\r\n\r\n'],
  ['two lengths', 'HTTP/1.1 200 X\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\n'],
  ['a signed length', 'HTTP/1.1 200 X\r\ncontent-length: +1\r\n\r\n'],
  ['chunks', 'HTTP/1.1 200 X\r\ncontent-length: 1\r\ntransfer-encoding: chunked\r\n\r\n'],
  ['a folded field', 'HTTP/1.1 200 X\r\ncontent-length: 0\r\n more\r\n\r\n'],
  ['a header with no end', `HTTP/1.1 200 X\r\na: ${'b'.repeat(70_000)}`],
  ['another protocol', 'SSH-2.0\n'],
])('%s is left to the full client', (_, text) => {
  expect(() => read([Buffer.from(text)])).toThrow(UnusualAnswer);
});

test('damage gives no other error', () => {
  const answer = encode({ status: 200, etag: '"a"', body: Buffer.from('body') });
  let refused = 0;
  const property = fc.property(damagedCopies(Buffer.concat([answer, answer])), (bytes) => {
    try {
      read([bytes]);
    } catch (error) {
      expect(error).toBeInstanceOf(UnusualAnswer);
      refused++;
    }
  });
  fc.assert(property, { numRuns: 500 });
  expect(refused).toBeGreaterThan(0);
});
