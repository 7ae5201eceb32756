/* A repository with a collection id has its metadata in an empty commit too, which peers can pass on with its signature. */
import { EMPTY } from '../../formats/bytes.js';
import * as gv from '../../formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../../formats/ids.js';
import { S_IFDIR } from '../../formats/inode.js';
import { commitCodec, REF_BINDING_KEY } from '../../formats/ostree/commit.js';
import { attributesCodec, dirtreeCodec } from '../../formats/ostree/directory.js';
import { METADATA_REF, type MetadataType, ostreeObjectPath } from '../../formats/ostree/names.js';
import type { Archive } from '../archive.js';
import { changesMetadata, type MetadataOptions, withChanges } from './metadata.js';

/** Returns the new commit, or null if there is no call for one. */
export async function stageMetadataCommit(
  archive: Archive,
  parent: Checksum | null,
  options: MetadataOptions,
): Promise<Checksum | null> {
  if (!archive.collection || !changesMetadata(options)) return null;
  const earlier = parent && (await archive.objects.commit(parent)).commit;
  const bindings = [
    gv.entryOf('ostree.collection-binding', gv.string, archive.collection),
    gv.entryOf(REF_BINDING_KEY, gv.array(gv.string), [METADATA_REF]),
  ];
  const isFree = ({ key }: { key: string }): boolean => !bindings.some((binding) => binding.key === key);
  const metadata = [...bindings, ...withChanges(earlier?.metadata ?? [], options).filter(isFree)];
  if (earlier && gv.encode(gv.dictionary, metadata).equals(gv.encode(gv.dictionary, earlier.metadata))) return null;

  const stage = async (type: MetadataType, bytes: Buffer): Promise<Checksum> => {
    await archive.stage(ostreeObjectPath(checksumOf(bytes), type), bytes);
    return checksumOf(bytes);
  };
  const rootTree = await stage('dirtree', gv.encode(dirtreeCodec, { files: [], directories: [] }));
  const rootMeta = await stage(
    'dirmeta',
    gv.encode(attributesCodec, { uid: 0, gid: 0, mode: S_IFDIR | 0o755, xattrs: [] }),
  );
  const now = BigInt(Math.floor(Date.now() / 1000));
  const timestamp = earlier && earlier.timestamp > now ? earlier.timestamp : now;
  const commit = { metadata, parent, related: EMPTY, subject: '', body: '', timestamp, rootTree, rootMeta };
  archive.endStep();
  return stage('commit', gv.encode(commitCodec, commit));
}
