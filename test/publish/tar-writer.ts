/* Tarballs that no tar program would write, put together block by block. */
const BLOCK = 512;

export const END = Buffer.alloc(2 * BLOCK);

const padded = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & (BLOCK - 1))]);

function paxRecord([key, value]) {
  const rest = Buffer.concat([Buffer.from(` ${key}=`), Buffer.from(value), Buffer.from('\n')]);
  const length = rest.length + String(rest.length + String(rest.length).length).length;
  return Buffer.concat([Buffer.from(String(length)), rest]);
}

/** One entry. `type` is tar's own letter: 0 file, 1 hardlink, 2 symlink, 3 device, 5 directory, 6 FIFO. */
export function tarEntry(name, { type = '0', mode = 0o644, uid = 0, gid = 0, link = '', data = '', size, pax } = {}) {
  const [header, content] = [Buffer.alloc(BLOCK), Buffer.from(data)];
  const putNumber = (value, at, digits) => header.write(value.toString(8).padStart(digits, '0'), at);
  Buffer.from(name).copy(header, 0, 0, 100);
  for (const [index, value] of [mode, uid, gid].entries()) putNumber(value, 100 + 8 * index, 7);
  putNumber(size ?? content.length, 124, 11);
  putNumber(0, 136, 11);
  header.write(`        ${type}`, 148);
  Buffer.from(link).copy(header, 157, 0, 100);
  header.write('ustar\x0000', 257);
  putNumber(
    header.reduce((total, byte) => total + byte),
    148,
    7,
  );
  const extended = pax ? [tarEntry('pax', { type: 'x', data: Buffer.concat(Object.entries(pax).map(paxRecord)) })] : [];
  return Buffer.concat([...extended, header, padded(content)]);
}

export const tarDirectory = (name, options) => tarEntry(name, { type: '5', mode: 0o750, ...options });

export const tarball = (...entries) => Buffer.concat([...entries, END]);
