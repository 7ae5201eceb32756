/*
 * A composefs image in format 2, as composefs-rs used to write it: extended inodes, no stubs, xattr block 0,
 * chunk format 31, and whiteouts as real entries. The root holds the whiteout `ab` and the external `file`.
 */
export function formatTwoImage(digest, size) {
  const image = Buffer.alloc(4096);
  const put = (at, width, value) => image.writeUIntLE(value, at, width);
  const [root, whiteout, file] = [36, 40, 42];
  for (const [at, value] of [
    [0, 0xd078629a],
    [4, 1],
    [12, 2],
    [1024, 0xe0f5e1e2],
    [1032, 2],
    [1040, 3],
    [1060, 1],
  ])
    put(at, 4, value);
  put(1036, 1, 12);
  put(1038, 2, root);

  const inode = (nid, { layout, mode, length, data = 0, xattrWords = 0 }) => {
    for (const [at, width, value] of [
      [0, 2, 1 + 2 * layout],
      [2, 2, xattrWords],
      [4, 2, mode],
      [8, 6, length],
      [16, 4, data],
      [20, 4, nid],
      [44, 4, 1],
    ]) {
      put(32 * nid + at, width, value);
    }
    return 32 * nid + 64;
  };

  const entries = [
    ['.', root, 2],
    ['..', root, 2],
    ['ab', whiteout, 3],
    ['file', file, 1],
  ];
  const directory = inode(root, { layout: 2, mode: 0o40755, length: 57 });
  entries.reduce((nameAt, [name, nid, type], index) => {
    for (const [at, width, value] of [
      [0, 6, nid],
      [8, 2, nameAt],
      [10, 1, type],
    ])
      put(directory + 12 * index + at, width, value);
    return nameAt + image.write(name, directory + nameAt);
  }, 48);
  inode(whiteout, { layout: 0, mode: 0o20644, length: 0 });

  const xattr = (suffix, value) => {
    const entry = Buffer.concat([Buffer.from([suffix.length, 4, value.length, 0]), Buffer.from(suffix), value]);
    return Buffer.concat([entry], 4 * Math.ceil(entry.length / 4));
  };
  const xattrs = Buffer.concat([
    xattr('overlay.metacopy', Buffer.from(`00240001${digest}`, 'hex')),
    xattr('overlay.redirect', Buffer.from(`/${digest.slice(0, 2)}/${digest.slice(2)}`)),
  ]);
  const area = inode(file, { layout: 4, mode: 0o100644, length: size, data: 31, xattrWords: 1 + xattrs.length / 4 });
  put(area + 12 + xattrs.copy(image, area + 12), 4, 0xffffffff);
  return image;
}
