/* The step that clients see: refs, and then summaries. The catalog follows. */
import { problemOf } from '../errors.js';
import type { Catalog, HeadFacts } from '../formats/catalog.js';
import { routeIndexPath } from '../formats/delta/routes.js';
import { type Checksum, checksumOf } from '../formats/ids.js';
import { type OperationOptions, warn } from '../operation.js';
import type { Archive } from './archive.js';
import { type ForeignRef, HEADS, type RefFiles, type Refs } from './archive-refs.js';
import type { DeltaSet } from './delta-set.js';
import type { Grace } from './grace.js';
import { endWithdrawals, type RefChanges, stageRefChanges } from './ref-changes.js';
import type { Signers } from './signing.js';
import { obsoleteIndexFiles } from './summary/flatpak-index.js';
import { type MetadataOptions, noteMetadata } from './summary/metadata.js';
import { SUMMARY_FILE, stageSignedFile } from './summary/signed-file.js';
import { makeSummaries, type NextSummaries, type SummaryContent } from './summary/summary.js';
import { type Survey, writeCatalog } from './survey.js';
import { stageVersions, versionsNote } from './versions.js';

/** Each may be tried on every signature that a check meets. */
const MAX_KNOWN_KEYS = 32;

export interface Switch {
  survey: Survey;
  files: RefFiles;
  changes: RefChanges;
  content: SummaryContent;
  deltas: DeltaSet;
  signers: Signers;
  grace: Grace;
  /** Called just before the first change that clients could see. */
  begin(): void;
}

export async function switchOver(
  archive: Archive,
  step: Switch,
  options: MetadataOptions & OperationOptions & { prune?: boolean | undefined },
): Promise<NextSummaries> {
  const { survey, changes, content, signers, grace } = step;
  const summaries = await makeSummaries(archive, content, survey, signers, grace);
  const { summary, index } = summaries;
  retireHeads(grace, survey, content.refs, content.foreignRefs);
  await retireSummaryFiles(archive, step, summary.changed);
  await stageRefChanges(archive, changes);
  await noteMetadata(archive, options);
  if (index) await stageSignedFile(archive, index, survey.index?.bytes);
  await stageSignedFile(archive, summary, survey.summary?.bytes);
  archive.endStep();
  await endWithdrawals(archive, changes);
  await stageVersions(archive);
  for (const { name } of changes.withdrawn) archive.remove(versionsNote(name));
  step.begin();
  await archive.flush();

  // The release is out, and the next publish can do without the rest.
  try {
    if (index?.changed && !options.prune) {
      const obsolete = await obsoleteIndexFiles(await archive.list('summaries'), index, grace);
      for (const { path } of [...obsolete, ...(await grace.expiredMarkers('summaries'))]) archive.remove(path);
    }
    await writeCatalog(archive, await nextCatalog(archive, step, summary.bytes));
  } catch (error) {
    if (options.prune) throw error;
    warn(options, `the summary is in place, but tidying up failed: ${problemOf(error)}`);
  }
  return summaries;
}

/** Starts the grace of each commit that a summary has listed, and the next will not. */
export function retireHeads(grace: Grace, { listed, catalog }: Survey, refs: Refs, foreign: ForeignRef[]): void {
  const staying = new Set([...refs.values(), ...foreign.map(({ commit }) => commit)]);
  const gone = [...listed, ...catalog.refs.values()].filter(({ commit }) => !staying.has(commit));
  grace.retireCommits(gone.map(({ commit }) => commit));
}

async function retireSummaryFiles(
  archive: Archive,
  { survey, content, grace }: Switch,
  isReplaced: boolean,
): Promise<void> {
  const { summary, catalog, routes, isCurrent } = survey;
  const staying = new Set(content.tables.routeIndexes.values());
  grace.retire(routes.filter((route) => !staying.has(route)).map(routeIndexPath));
  if (summary && isReplaced && (await archive.exists('summary.sig')))
    grace.retire([SUMMARY_FILE.namedSignature(summary.bytes)]);
  if (isCurrent || !(summary || catalog.summary)) return;
  // When another program, or an earlier release of this one, replaced a summary is not known. It may have been just now.
  const inDoubt = catalog.summary
    ? [await archive.stat(`summaries/${catalog.summary}.sig`)]
    : [...(await archive.list('summaries')), ...(await archive.list('delta-routes'))];
  grace.retire(inDoubt.flatMap((file) => (file && /\/\w{64}(\.sig)?$/.test(file.path) ? file.path : [])));
}

async function nextCatalog(archive: Archive, step: Switch, summary: Buffer): Promise<Catalog> {
  const { survey, files, changes, content, deltas, signers } = step;
  const catalog: Catalog = {
    summary: checksumOf(summary),
    refs: new Map(),
    heads: new Map<Checksum, HeadFacts>(),
    deltas: deltas.withVersions(),
    routes: new Map([...content.tables.routeIndexes].sort()),
    keys: [...new Set([...survey.catalog.keys, ...(await signers.ids())])].slice(-MAX_KNOWN_KEYS),
  };
  const add = (path: string, commit: Checksum, isWritten: boolean): void => {
    const version = isWritten
      ? archive.versions.get(path)
      : files.files.get(path)?.commit === commit && files.files.get(path)?.version;
    catalog.refs.set(path, { commit, version: version || null });
    const facts = content.heads.factsOf(commit);
    if (facts) catalog.heads.set(commit, facts);
  };
  for (const name of [...content.refs.keys()].sort())
    add(HEADS + name, content.refs.get(name) as Checksum, changes.moved.has(name));
  for (const { path, commit } of content.foreignRefs) add(path, commit, false);
  return catalog;
}
