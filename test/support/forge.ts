/* Writes archive repositories object by object, valid or not. `ostree` would refuse the bad ones. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { deflateRawSync } from 'node:zlib';
import { byName, encodeUtf8 } from '../../src/formats/bytes.js';
import { encode } from '../../src/formats/gvariant/codecs.js';
import { checksumOf } from '../../src/formats/ids.js';
import { commitCodec } from '../../src/formats/ostree/commit.js';
import { attributesCodec, dirtreeCodec } from '../../src/formats/ostree/directory.js';
import { encodeArchiveHeader } from '../../src/formats/ostree/file.js';
import { ostreeObjectPath } from '../../src/formats/ostree/names.js';
import { fileChecksum } from '../../src/formats/repository/stored-object.js';
import { noise } from './random.js';
import { scratch } from './scratch.js';

export class Forge {
  constructor(path = scratch()) {
    this.path = path;
    this.write('config', '[core]\nrepo_version=1\nmode=archive-z2\n');
    this.meta = this.object('dirmeta', encode(attributesCodec, { uid: 0, gid: 0, mode: 0o40755, xattrs: [] }));
  }

  write(path, bytes) {
    mkdirSync(dirname(join(this.path, path)), { recursive: true });
    writeFileSync(join(this.path, path), bytes);
  }

  pathOf(id, extension = 'filez') {
    return join(this.path, ostreeObjectPath(id, extension));
  }

  object(type, bytes) {
    this.write(ostreeObjectPath(checksumOf(bytes), type), bytes);
    return checksumOf(bytes);
  }

  file(text, fields = {}) {
    const content = Buffer.from(text);
    const header = { size: content.length, uid: 0, gid: 0, mode: 0o100644, target: '', xattrs: [], ...fields };
    const id = fileChecksum(header, content);
    const body = header.target ? [] : [deflateRawSync(content, { level: 1 })];
    this.write(ostreeObjectPath(id, 'filez'), Buffer.concat([encodeArchiveHeader(header), ...body]));
    return id;
  }

  /** From lists of [name, id], in the order given. */
  dirtree(files, directories = []) {
    const tree = {
      files: files.map(([name, file]) => ({ name, file })),
      directories: directories.map(([name, id]) => ({ name, tree: id, meta: this.meta })),
    };
    return this.object('dirtree', encode(dirtreeCodec, tree));
  }

  /** From nested objects, whose strings and Buffers are files. */
  tree(description) {
    const entries = Object.entries(description).map(([name, value]) => ({ name: encodeUtf8(name), value }));
    const isFile = ({ value }) => typeof value === 'string' || Buffer.isBuffer(value);
    entries.sort(byName);
    return this.dirtree(
      entries.filter(isFile).map(({ name, value }) => [name, this.file(value)]),
      entries.filter((entry) => !isFile(entry)).map(({ name, value }) => [name, this.tree(value)]),
    );
  }

  /** `root` is a dirtree's id, or a description for `tree`. */
  commit(ref, root, fields = {}) {
    const rootTree = typeof root === 'string' ? root : this.tree(root);
    const commit = { metadata: [], parent: null, related: Buffer.alloc(0), subject: '', body: '', timestamp: 1n };
    const id = this.object('commit', encode(commitCodec, { ...commit, rootTree, rootMeta: this.meta, ...fields }));
    if (ref) this.write(`refs/heads/${ref}`, `${id}\n`);
    return id;
  }
}

/** A description of `count` files that are too large to be inline. */
export function someFiles(seed, count, size = 300) {
  return Object.fromEntries(
    Array.from({ length: count }, (_, index) => [`${seed}${index}`, noise(`${seed}${index}`, size)]),
  );
}
