import { filterRows, NONE } from '../../formats/columns.js';
import { checksumOf } from '../../formats/ids.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { FILE } from '../../formats/repository/object-table.js';
import type { PackedSplitstream } from '../../formats/repository/splitstream.js';
import { fileChecksum } from '../../formats/repository/stored-object.js';
import { verityDigestOfChunks } from '../../native/hashing.js';
import { encodeFileMap, OBJECT_MAP_REF } from '../commits.js';
import type { Affected } from './findings.js';
import { type ObjectChecker, objectSubject } from './object-checker.js';

/** Reports one problem. `subject` is null for the commit's own stream. */
export type Report = (subject: string | null, message: string, where?: Pick<Affected, 'paths' | 'objects'>) => void;

/** Enough to act on. `why` lists more. */
const MAX_PATHS = 100;

/** Checks every OSTree checksum of a commit, and that its map says what its stream does. */
export async function checkCommit(
  tree: CommitTree,
  stream: PackedSplitstream,
  checker: ObjectChecker,
  report: Report,
): Promise<void> {
  const { table } = tree;
  const { files, dirmetas, nameCounts } = tree.contents();
  const objects = checker.objectsOf(table.digests);
  const objectOf = (row: number): number => objects[table.digestOf(row)] as number;
  for (const row of dirmetas) tree.attributes(row);
  const isInline = (row: number): boolean => table.digestOf(tree.require(row)) === NONE;
  const external = filterRows(files, (row) => !isInline(row));
  const isConfirmed = (row: number): boolean => checker.isConfirmed(table, row, objectOf(row));
  const isWrongInline = (row: number): boolean => {
    const file = tree.file(row);
    return fileChecksum(file, file.inline as Buffer) !== table.idOf(row);
  };

  const wrongHere = [
    ...filterRows(table.rows(), (row) => nameCounts[row] === 0 && checksumOf(table.dataOf(row)) !== table.idOf(row)),
    ...filterRows(files, (row) => isInline(row) && isWrongInline(row)),
  ];
  await checker.readFiles(
    tree,
    filterRows(external, (row) => !isConfirmed(row)),
    objectOf,
  );
  const wrongOutside = filterRows(external, (row) => checker.faultOf(objectOf(row)) !== null || !isConfirmed(row));
  reportRows(tree, [...wrongHere, ...wrongOutside], checker, report);

  const map = stream.namedRefs.get(OBJECT_MAP_REF);
  if (map && map !== verityDigestOfChunks(encodeFileMap(tree).chunks, table.algorithm)) {
    report(null, 'its object id map does not list exactly its files');
  }
}

/** Checks only that the commit's objects match their names. It is opened only to tell where those that do not are. */
export async function checkCommitQuickly(
  open: () => CommitTree,
  objects: Int32Array,
  checker: ObjectChecker,
  report: Report,
): Promise<void> {
  await checker.readObjects(objects);
  if (!objects.some((object) => checker.faultOf(object))) return;
  const tree = open();
  const { table } = tree;
  const isDamaged = (row: number): boolean =>
    table.digestOf(row) !== NONE && checker.faultOf(objects[table.digestOf(row)] as number) !== null;
  reportRows(tree, [...table.rows(FILE).filter(isDamaged)], checker, report);
}

function reportRows(tree: CommitTree, rows: number[], checker: ObjectChecker, report: Report): void {
  for (const [row, paths] of rows.length > 0 ? tree.locate(new Set(rows), MAX_PATHS) : []) {
    const id = tree.table.idOf(row);
    const { digest } = tree.table.objectOf(row);
    const fault = digest && checker.faultOf(checker.digests.findHex(digest));
    if (fault) report(objectSubject(digest), fault, { paths, objects: [id] });
    else report(null, `its object ${id} does not match that checksum`, { paths, objects: [id] });
  }
}
