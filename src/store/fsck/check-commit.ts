import { type Checksum, checksumOf } from '../../formats/ids.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import type { Splitstream } from '../../formats/repository/splitstream.js';
import { fileChecksum } from '../../formats/repository/stored-object.js';
import { verityDigest } from '../../native/hashing.js';
import { encodeFileMap, OBJECT_MAP_REF } from '../commits.js';
import type { Repository } from '../repository.js';
import type { Affected } from './findings.js';
import { type ExternalFile, type ObjectChecker, objectSubject } from './object-checker.js';

/** Reports one problem. `subject` is null for the commit's own stream. */
export type Report = (subject: string | null, message: string, where?: Pick<Affected, 'paths' | 'objects'>) => void;

/** Enough to act on. `why` lists more. */
const MAX_PATHS = 100;

/** Checks every OSTree checksum of a commit, and that its map says what its stream does. */
export async function checkCommit(
  repository: Repository,
  tree: CommitTree,
  stream: Splitstream,
  checker: ObjectChecker,
  report: Report,
): Promise<void> {
  const files = tree.files();
  const wrong = new Set<Checksum>();
  for (const [id, { data }] of tree.objects) if (!files.has(id) && checksumOf(data) !== id) wrong.add(id);
  tree.attributes(tree.commit.rootMeta);
  for (const dirtree of tree.dirtrees()) {
    for (const entry of tree.entries(dirtree)) if ('meta' in entry) tree.attributes(entry.meta);
  }

  const unconfirmed: [Checksum, ExternalFile][] = [];
  for (const id of files.keys()) {
    const file = tree.file(id);
    if (file.inline && fileChecksum(file, file.inline) !== id) wrong.add(id);
    if (file.digest && !checker.isConfirmed(id, file.digest)) unconfirmed.push([id, file as ExternalFile]);
  }
  await checker.readFiles(unconfirmed);
  for (const id of files.keys()) {
    const { digest } = tree.object(id);
    if (digest && (checker.faultOf(digest) || !checker.isConfirmed(id, digest))) wrong.add(id);
  }

  const paths = wrong.size > 0 ? tree.locate(wrong, MAX_PATHS) : new Map<Checksum, string[]>();
  for (const id of wrong) {
    const { digest } = tree.object(id);
    const fault = digest && checker.faultOf(digest);
    const where = { paths: paths.get(id) ?? [], objects: [id] };
    if (fault) report(objectSubject(digest), fault, where);
    else report(null, `its object ${id} does not match that checksum`, where);
  }

  const map = stream.namedRefs.get(OBJECT_MAP_REF);
  if (map && map !== verityDigest(encodeFileMap(tree, repository.algorithm), repository.algorithm)) {
    report(null, 'its object id map does not list exactly its files');
  }
}
