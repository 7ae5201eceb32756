/* Checks everything in the repository, whether or not a ref needs it, and changes nothing. */
import { problemOf } from '../../errors.js';
import { imageObjects } from '../../formats/erofs/reader.js';
import type { VerityDigest } from '../../formats/ids.js';
import { BloomFilter } from '../../formats/repository/bloom-filter.js';
import { ObjectMap } from '../../formats/repository/object-map.js';
import { type OperationOptions, progressReporter } from '../../operation.js';
import { CACHE_REF, readManifest } from '../cache/manifest.js';
import { commitOfEntry, openCommit } from '../commits.js';
import { listRoots } from '../gc/reachability.js';
import { LINK_KINDS, type LinkKind, listEntryNames, readEntry, readRef, readStream, streamRefPath } from '../links.js';
import { withLock } from '../lock.js';
import { listObjects, readObject } from '../objects.js';
import { displayRef } from '../refs/ref-names.js';
import type { Repository } from '../repository.js';
import { checkCommit, type Report } from './check-commit.js';
import { Findings, type Problem } from './findings.js';
import { ObjectChecker, objectSubject } from './object-checker.js';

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
  /** The refs that point at each entry. */
  refs: Map<string, string[]>;
}

export function fsck(repository: Repository, options: OperationOptions = {}): Promise<FsckResult> {
  return withLock(repository, 'shared', options, () => checkRepository(repository, options));
}

async function checkRepository(repository: Repository, options: OperationOptions): Promise<FsckResult> {
  const checker = new ObjectChecker(repository, options.signal);
  const check: Check = { repository, checker, findings: new Findings(), refs: new Map() };
  const listings = [...listObjects(repository)];
  const total = listings.reduce((sum, { digests }) => sum + digests.length, 0);
  const progress = progressReporter(options, 'fsck', 'objects');

  checkRefs(check);
  let commits = 0;
  for (const kind of LINK_KINDS) {
    for (const name of listEntryNames(repository, kind)) {
      await checkEntry(check, kind, name);
      if (commitOfEntry(name)) commits++;
      progress(Math.min(checker.count, total), total);
    }
  }
  checkCache(check);
  for (const { strays } of listings) for (const stray of strays) check.findings.add(stray, 'its name is not a digest');
  const unreferenced = listings.flatMap(({ digests }) => digests.filter((digest) => !checker.hasRead(digest)));
  await checkObjects(check, unreferenced, (subject, message) => check.findings.add(subject as string, message));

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
    if (!digest || !(await checkObjects(check, [digest], report))) return;
    if (kind === 'images') {
      if (name !== digest) report(null, 'it points at another image than it names');
      const objects = [...imageObjects(readObject(repository, digest), repository.algorithm)];
      // What a commit has reported, with paths, is not repeated for its image.
      await checkObjects(
        check,
        check.refs.has(entry) ? objects : objects.filter((object) => !checker.hasRead(object)),
        report,
      );
      return;
    }
    const stream = readStream(repository, digest);
    if (commit) await checkCommit(repository, openCommit(commit, stream), stream, checker, report);
    const others = commit ? stream.objectRefs.filter((object) => !checker.hasRead(object)) : stream.objectRefs;
    await checkObjects(check, [...others, ...stream.namedRefs.values()], report);
  } catch (error) {
    report(null, problemOf(error));
  }
}

/** True if all are whole. */
async function checkObjects({ checker }: Check, digests: VerityDigest[], report: Report): Promise<boolean> {
  await checker.readObjects(digests);
  const faulty = [...new Set(digests.filter((digest) => checker.faultOf(digest)))];
  for (const digest of faulty) report(objectSubject(digest), checker.faultOf(digest) as string);
  return faulty.length === 0;
}

/** Its objects were checked with its entry. This checks that lookups can find what they hold. */
function checkCache({ repository, checker, findings }: Check): void {
  const subject = streamRefPath(CACHE_REF);
  try {
    const manifest = readManifest(repository);
    if (!manifest || checker.faultOf(manifest.filter)) return;
    const filter = new BloomFilter(readObject(repository, manifest.filter));
    for (const digest of Object.values(manifest.maps).flat()) {
      if (checker.faultOf(digest)) continue;
      const map = new ObjectMap(readObject(repository, digest), repository.algorithm);
      map.forEachEntry((entry) => {
        const id = map.bytes.subarray(entry, entry + 32);
        if (!filter.mayContain(id) || map.find(id) !== entry)
          findings.add(subject, 'the cache cannot find some of its own entries');
      });
    }
  } catch (error) {
    findings.add(subject, problemOf(error));
  }
}
