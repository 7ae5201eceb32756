/* Checks everything in the repository, whether or not a ref needs it, and changes nothing. */

import { problemOf } from '../../errors.js';
import { IdSet } from '../../formats/byte-sets.js';
import { concatColumns } from '../../formats/columns.js';
import { addImageObjects } from '../../formats/erofs/reader.js';
import type { Checksum, VerityDigest } from '../../formats/ids.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import type { CommitTree } from '../../formats/repository/commit-tree.js';
import { ObjectMap } from '../../formats/repository/object-map.js';
import { releaseMemory } from '../../native/mapping.js';
import { type OperationOptions, progressReporter, warn } from '../../operation.js';
import type { Options } from '../../options/table.js';
import { abbreviate } from '../../text.js';
import { CACHE_REF, readManifest } from '../cache/manifest.js';
import { imagesIn, servedImage } from '../commit-images.js';
import { commitOfEntry, openCommit } from '../commits.js';
import { listRoots } from '../gc/reachability.js';
import { LINK_KINDS, type LinkKind, listEntryNames, readEntry, readRef, readStream, streamRefPath } from '../links.js';
import { withLock } from '../lock.js';
import { listObjects, readObject, withObject } from '../objects.js';
import { displayRef } from '../refs/ref-names.js';
import type { Repository } from '../repository.js';
import { checkCommit, checkCommitQuickly, type Report } from './check-commit.js';
import { Findings, type Problem } from './findings.js';
import { ObjectChecker, objectSubject } from './object-checker.js';

export type FsckOptions = Options<'fsck'>;

export interface FsckResult {
  objects: number;
  bytes: number;
  commits: number;
  /** Empty if all is well. */
  problems: Problem[];
}

interface Check {
  repository: Repository;
  checker: ObjectChecker;
  findings: Findings;
  options: OperationOptions;
  quick: boolean;
  /** The refs that point at each entry. */
  refs: Map<string, string[]>;
}

export function fsck(repository: Repository, options: FsckOptions = {}): Promise<FsckResult> {
  return withLock(repository, 'shared', options, () => checkRepository(repository, options));
}

async function checkRepository(repository: Repository, options: FsckOptions): Promise<FsckResult> {
  const progress = progressReporter(options, 'fsck', 'objects');
  // Objects that are missing count as read too, so the end is reported only once all is done.
  const checker: ObjectChecker = new ObjectChecker(repository, options.signal, () => {
    if (checker.count < total) progress(checker.count, total);
  });
  const check: Check = {
    repository,
    checker,
    findings: new Findings(),
    options,
    quick: options.quick ?? false,
    refs: new Map(),
  };
  const strays: string[] = [];
  for (const listing of listObjects(repository)) {
    for (const digest of listing.digests) checker.digests.addHex(digest);
    for (const stray of listing.strays) strays.push(stray);
  }
  const total = checker.digests.size;

  checkRefs(check);
  let commits = 0;
  for (const kind of LINK_KINDS) {
    for (const name of listEntryNames(repository, kind)) {
      await checkEntry(check, kind, name);
      if (commitOfEntry(name)) commits++;
    }
  }
  if (!check.quick) checkCache(check);
  for (const stray of strays) check.findings.add(stray, 'its name is not a digest');
  const listed = new Int32Array(total).map((_, object) => object);
  await checkObjects(check, unread(check, listed), (subject, message) =>
    check.findings.add(subject as string, message),
  );
  progress(total, total);

  return { objects: total, bytes: checker.bytes, commits, problems: check.findings.list() };
}

function checkRefs({ repository, findings, refs }: Check): void {
  for (const { kind, ref } of listRoots(repository)) {
    try {
      const entry = readRef(repository, kind, ref);
      if (entry === undefined) continue;
      const path = `${kind}/${entry}`;
      refs.set(path, [...(refs.get(path) ?? []), displayRef(ref)]);
      const affected = { entry: path, commit: commitOfEntry(entry), refs: [displayRef(ref)], paths: [], objects: [] };
      if (!readEntry(repository, kind, entry))
        findings.add(`${kind}/refs/${ref}`, `its entry ${path} is missing`, affected);
    } catch (error) {
      findings.add(`${kind}/refs/${ref}`, problemOf(error));
    }
  }
}

async function checkEntry(check: Check, kind: LinkKind, name: string): Promise<void> {
  const { repository, checker, findings } = check;
  const entry = `${kind}/${name}`;
  const commit = commitOfEntry(name);
  const report: Report = (subject, message, where = { paths: [], objects: [] }) =>
    findings.add(subject ?? entry, message, { entry, commit, refs: check.refs.get(entry) ?? [], ...where });
  try {
    const digest = readEntry(repository, kind, name);
    if (!digest || !(await checkObjects(check, Int32Array.of(checker.digests.addHex(digest)), report))) return;
    if (kind === 'streams') return await checkStream(check, digest, commit, report);
    if (name !== digest) report(null, 'it points at another image than it names');
    const digests = new IdSet(checker.digests.width);
    withObject(repository, digest, (image) => addImageObjects(image, repository.algorithm, digests));
    const objects = checker.objectsOf(digests);
    // What a commit has reported, with paths, is not repeated for its image.
    await checkObjects(check, check.refs.has(entry) ? objects : unread(check, objects), report);
  } catch (error) {
    report(null, problemOf(error));
  }
}

async function checkStream(check: Check, digest: VerityDigest, commit: Checksum | null, report: Report): Promise<void> {
  const { repository, checker } = check;
  const stream = readStream(repository, digest);
  const objects = checker.objectsOf(new IdSet(checker.digests.width, stream.objectRefs));
  if (commit) {
    const open = (): CommitTree => {
      const tree = openCommit(commit, stream, repository.algorithm);
      releaseMemory(stream.body);
      return tree;
    };
    await (check.quick
      ? checkCommitQuickly(open, objects, checker, report)
      : checkCommit(open(), stream, checker, report));
  }
  if (commit && !check.quick && imagesIn(stream.namedRefs).length > 0 && !servedImage(repository, stream.namedRefs))
    warn(
      check.options,
      `cfsctl's image of commit ${abbreviate(commit)} has xattrs that the kernel cannot read; cfstore mounts one of its own`,
    );
  const named = Int32Array.from(stream.namedRefs.values(), (target) => checker.digests.addHex(target));
  await checkObjects(check, concatColumns([commit ? unread(check, objects) : objects, named]), report);
}

function unread({ checker }: Check, objects: Int32Array): Int32Array {
  return objects.filter((object) => !checker.hasRead(object));
}

/** True if all are whole. */
async function checkObjects({ checker }: Check, objects: Int32Array, report: Report): Promise<boolean> {
  await checker.readObjects(objects);
  const faulty = new Set(objects.filter((object) => checker.faultOf(object)));
  for (const object of faulty) report(objectSubject(checker.digestOf(object)), checker.faultOf(object) as string);
  return faulty.size === 0;
}

/** Its objects were checked with its entry. This checks that lookups can find what they hold. */
function checkCache({ repository, checker, findings }: Check): void {
  const subject = streamRefPath(CACHE_REF);
  const isFaulty = (digest: VerityDigest): boolean => checker.faultOf(checker.digests.findHex(digest)) !== null;
  try {
    const manifest = readManifest(repository);
    if (!manifest || isFaulty(manifest.filter)) return;
    const filter = new BloomFilter(readObject(repository, manifest.filter));
    const checkMap = (bytes: Buffer): void => {
      const map = new ObjectMap(bytes, repository.algorithm);
      map.forEachEntry((entry) => {
        if (!filter.mayContain(bytes, entry) || map.findAt(map.view, entry) !== entry)
          findings.add(subject, 'the cache cannot find some of its own entries');
      });
    };
    for (const digest of Object.values(manifest.maps).flat())
      if (!isFaulty(digest)) withObject(repository, digest, checkMap);
  } catch (error) {
    findings.add(subject, problemOf(error));
  }
}
