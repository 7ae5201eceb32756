/* Feeds damaged xz, deflate and zstd, files to compare and digests to look for, to an addon built with AddressSanitizer, which ends the process on a fault. */
import { equal } from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { closeSync, mkdirSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { deflateRawSync } from 'node:zlib';

const [addonPath, folder, seed] = process.argv.slice(2);
const addon = createRequire(import.meta.url)(addonPath);
const noise = (name, length) => createHash('shake128', { outputLength: length }).update(`${seed} ${name}`).digest();
let throws = 0;
const roll = (bound) => noise(throws++, 4).readUInt32LE() % bound;
// Its own allocation, so that one byte past the end is outside it.
const exact = (bytes) => {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
};
const damage = (bytes) => {
  const copy = Buffer.concat([bytes], roll(4) ? bytes.length : roll(bytes.length + 20));
  for (let edits = roll(3); edits > 0 && copy.length > 0; edits--) copy[roll(copy.length)] = roll(256);
  return exact(copy);
};
const sizeNear = (size) => (roll(2) ? size : Math.max(0, size - 2 + roll(5)));

const contents = [0, 100, 5000, 300_000].map((size) => Buffer.concat([noise(size, size >> 3)], size));
const packed = contents.map((input) => ({
  xz: execFileSync('xz', ['--lzma2=preset=0,dict=2MiB'], { input }),
  deflate: deflateRawSync(input),
  zstd: addon.zstdCompress(input, 3),
}));
const scratch = Buffer.allocUnsafeSlow(400_000);
const dictionaries = [undefined, Buffer.allocUnsafeSlow(2 ** 21 - 1), Buffer.allocUnsafeSlow(2 ** 21 + 2 ** 12)];
const outcomes = { xz: [0, 0], deflate: [0, 0], zstd: [0, 0], sums: [0, 0] };

for (let round = 0; round < 1500; round++) {
  const index = roll(contents.length);
  const size = sizeNear(contents[index].length);

  writeFileSync(`${folder}/in`, damage(packed[index].xz));
  const [inputFd, fd] = [openSync(`${folder}/in`, 'r'), openSync(`${folder}/out`, 'w')];
  const output = roll(2) ? { buffer: Buffer.allocUnsafeSlow(size), outputFd: -1 } : { buffer: null, outputFd: fd };
  outcomes.xz[
    Number(
      (await addon.xzDecode({
        inputFd,
        offset: 0,
        size,
        dictionary: dictionaries[roll(3)],
        memoryLimit: 2 ** 24,
        cancelled: Buffer.alloc(1),
        ...output,
      })) === 0,
    )
  ]++;
  for (const open of [inputFd, fd]) closeSync(open);

  rmSync(`${folder}/file`, { force: true });
  const deflated = roll(4) > 0;
  const input = damage(deflated ? packed[index].deflate : contents[index]);
  const cut = roll(input.length + 1);
  const halves = [exact(input.subarray(0, cut)), exact(input.subarray(cut))];
  const handle = addon.ingestOpen(
    size > 128 ? `${folder}/file` : null,
    exact(noise('header', 26)),
    size,
    1 + roll(2),
    deflated,
    false,
  );
  const steps = roll(2) ? [[handle, halves, true]] : halves.map((half, last) => [handle, [half], last === 1]);
  let result = null;
  for (const step of steps) [result] = await addon.ingestRun({ scratch, steps: [step] });
  outcomes.deflate[Number(Array.isArray(result))]++;

  outcomes.zstd[Number(typeof addon.zstdDecompress(damage(packed[index].zstd), size) !== 'number')]++;

  const stretches = [0, 1, 2].flatMap(() => [Buffer.allocUnsafeSlow(60), roll(30) - 1]);
  try {
    addon.addBytes(...stretches, 1 + roll(50));
    outcomes.sums[1]++;
  } catch {
    outcomes.sums[0]++;
  }
}
outcomes.gathers = [0, 0];
for (let round = 0; round < 1000; round++) {
  const numbers = (length, bound) => Int32Array.from({ length }, () => roll(bound) - 1);
  const [source, target] = [Buffer.allocUnsafeSlow(60), Buffer.allocUnsafeSlow(roll(80))];
  try {
    if (roll(2)) addon.gatherMembers(source, roll(12), numbers(roll(5), 8), target, roll(20));
    else addon.gatherPieces(Array(30).fill(new DataView(source.buffer)), numbers(roll(8), 36), target);
    outcomes.gathers[1]++;
  } catch {
    outcomes.gathers[0]++;
  }
}
for (let round = 0; round < 300; round++) {
  const pair = [0, 1].map(() => damage(contents[roll(3)].subarray(roll(40))));
  await Promise.all([addon.makeBspatch(pair), addon.matchBlocks(pair)]);
  const settings = { dictionarySize: 4096, literalContextBits: 3, positionBits: 0, niceLength: 64, x86: roll(2) === 0 };
  await addon.xzEncode({ input: pair[0], cancelled: Buffer.alloc(1), ...settings });
}
for (const digestSize of [32, 64]) {
  // They share a folder and their first bytes, so that it is listed and the keys collide.
  const digests = Array.from({ length: 80 }, (_, index) => noise(index, digestSize).fill(0, 0, index % 10 || 1));
  const root = `${folder}/objects-${digestSize}`;
  mkdirSync(`${root}/00`, { recursive: true });
  for (const stray of ['x', 'z'.repeat(2 * digestSize - 2)]) writeFileSync(`${root}/00/${stray}`, '');
  const names = digests.slice(40).map((_, index) => `s${index}`.padEnd(4, '\0'));
  for (const name of names) writeFileSync(`${folder}/${name.replaceAll('\0', '')}`, '');
  const moved = exact(Buffer.concat(digests.slice(40)));
  const job = { root, digests: moved, names: exact(Buffer.from(names.join(''))), statuses: new Int32Array(40) };
  await addon.moveObjects({ ...job, stagingFd: openSync(folder, 'r') });
  for (const sizes of [null, new Float64Array(80)]) {
    const present = new Uint8Array(80);
    const all = { digests: exact(Buffer.concat(digests)), firstFolder: 0, endFolder: 256 };
    await addon.findPresent({ root, sealed: false, digestSize, sizes, present, ...all });
    equal(present.join(''), '0'.repeat(40) + '1'.repeat(40));
  }
}
for (const input of contents)
  await addon.zstdCompressInto({ input, output: Buffer.allocUnsafeSlow(roll(input.length + 1)), level: 1 });
// By the addon's number for each format. Some are given up halfway, and some are left to the finalizer.
for (const [index, content] of contents.entries()) writeFileSync(`${folder}/member-${index}`, content);
const tar = execFileSync('tar', ['--format=pax', '-cC', folder, 'member-0', 'member-1', 'member-2']);
const archives = [tar, execFileSync('xz', ['-0'], { input: tar }), addon.zstdCompress(tar, 3)];
outcomes.unpacker = [0, 0];
for (let round = 0; round < 900; round++) {
  const format = roll(archives.length);
  const [handle, output] = [addon.unpackerOpen(format, 2 ** 24), Buffer.allocUnsafeSlow(roll(8) ? 70_000 : roll(2000))];
  let [rest, length, needsInput] = [damage(archives[format]), 1, false];
  for (let steps = roll(8) ? 1000 : roll(4); steps > 0 && length > 0; steps--) {
    const input = needsInput ? exact(rest.subarray(0, 1 + roll(4000))) : null;
    rest = rest.subarray(input?.length);
    length = addon.unpackerStep(handle, input, output);
    for (let at = 0; at < length; at += 8 + output.readUInt32LE(at + 4)) needsInput = output.readUInt32LE(at) === 9;
  }
  outcomes.unpacker[Number(length === 0)]++;
  if (roll(10)) addon.unpackerClose(handle);
}
console.log(JSON.stringify(outcomes));
