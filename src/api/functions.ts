/* The functions that take options, as programs get them, with their arguments and their tables. Each is documented where it is written. */
import * as changes from '../boot/changes.js';
import * as deploys from '../boot/deploy.js';
import * as lateChanges from '../boot/late-changes.js';
import * as boot from '../boot/prepare-boot.js';
import * as report from '../boot/status.js';
import * as versions from '../boot/versions.js';
import * as commits from '../commit/commit.js';
import * as checkouts from '../image/checkout.js';
import * as dumps from '../image/dumps.js';
import * as directories from '../image/from-directory.js';
import * as images from '../image/images.js';
import * as mounts from '../mount/mount.js';
import * as unmounts from '../mount/unmount.js';
import * as generation from '../publish/delta/generate.js';
import * as publishing from '../publish/publish.js';
import * as offline from '../pull/apply-delta.js';
import * as pulls from '../pull/pull.js';
import * as repairs from '../pull/repair.js';
import * as deltas from '../pull/routes/delta/inspect.js';
import * as remotes from '../remote/operations.js';
import * as contents from '../store/browse/contents.js';
import * as diffs from '../store/browse/diff.js';
import * as lists from '../store/browse/list.js';
import * as logs from '../store/browse/log.js';
import * as show from '../store/browse/show.js';
import * as cache from '../store/cache/operations.js';
import * as checks from '../store/fsck/fsck.js';
import * as garbage from '../store/gc/gc.js';
import * as usage from '../store/gc/usage.js';
import * as init from '../store/init.js';
import * as generations from '../store/refs/history.js';
import * as refs from '../store/refs/refs.js';
import * as revisions from '../store/refs/revisions.js';
import * as repositories from '../store/repository.js';
import { exposeAsync, exposeGenerator, exposeSync } from './boundary.js';

const REPO = 'repository';

export const deploy: typeof deploys.deploy = exposeAsync(deploys.deploy, [REPO, 'text?'], 'deploy');
export const bless: typeof versions.bless = exposeAsync(versions.bless, [REPO], 'boot');
export const pin: typeof versions.pin = exposeAsync(versions.pin, [REPO, 'text?']);
export const unpin: typeof versions.unpin = exposeAsync(versions.unpin, [REPO, 'text?']);
export const syncEtc: typeof lateChanges.syncEtc = exposeAsync(lateChanges.syncEtc, [REPO]);
export const listChanges: typeof changes.listChanges = exposeAsync(changes.listChanges, [REPO, 'path?']);
export const dropChanges: typeof changes.dropChanges = exposeAsync(changes.dropChanges, [REPO, 'path']);
export const prepareBoot: typeof boot.prepareBoot = exposeAsync(boot.prepareBoot, [REPO, 'text']);
export const releaseBoot: typeof boot.releaseBoot = exposeAsync(boot.releaseBoot, [REPO, 'text']);
export const checkout: typeof checkouts.checkout = exposeAsync(checkouts.checkout, [REPO, 'text', 'path'], 'checkout');
export const imageFromDump: typeof dumps.imageFromDump = exposeSync(dumps.imageFromDump, ['other'], 'dump');
export const imageFromDirectory: typeof directories.imageFromDirectory = exposeAsync(
  directories.imageFromDirectory,
  ['path'],
  'directoryImage',
);
export const getImage: typeof images.getImage = exposeAsync(images.getImage, [REPO, 'text'], 'image');
export const mount: typeof mounts.mount = exposeAsync(mounts.mount, [REPO, 'text', 'path'], 'mount');
export const unmount: typeof unmounts.unmount = exposeSync(unmounts.unmount, ['path'], 'unmount');
export const commitDirectory: typeof commits.commitDirectory = exposeAsync(
  commits.commitDirectory,
  [REPO, 'path'],
  'commit',
);
export const commitRevision: typeof commits.commitRevision = exposeAsync(
  commits.commitRevision,
  [REPO, 'text'],
  'commit',
);
export const commitTarball: typeof commits.commitTarball = exposeAsync(
  commits.commitTarball,
  [REPO, 'other'],
  'commitTarball',
);
export const generateDelta: typeof generation.generateDelta = exposeAsync(
  generation.generateDelta,
  [REPO],
  'generateDelta',
);
export const promote: typeof publishing.promote = exposeAsync(publishing.promote, ['name', 'name', 'name'], 'promote');
export const publish: typeof publishing.publish = exposeAsync(
  publishing.publish,
  ['repository?', 'name', 'refs'],
  'publish',
);
export const applyDelta: typeof offline.applyDelta = exposeAsync(offline.applyDelta, [REPO, 'path'], 'applyDelta');
export const pull: typeof pulls.pull = exposeAsync(pulls.pull, [REPO, 'name', 'refs'], 'pull');
export const planPull: typeof pulls.planPull = exposeAsync(pulls.planPull, [REPO, 'name', 'refs'], 'pull');
export const checkForUpdates: typeof pulls.checkForUpdates = exposeAsync(
  pulls.checkForUpdates,
  [REPO, 'name', 'refs'],
  'pull',
);
export const repair: typeof repairs.repair = exposeAsync(repairs.repair, [REPO], 'repair');
export const listDeltas: typeof deltas.listDeltas = exposeAsync(deltas.listDeltas, ['repository?', 'name'], 'inspect');
export const showDelta: typeof deltas.showDelta = exposeAsync(
  deltas.showDelta,
  ['repository?', 'name', 'text?'],
  'inspect',
);
export const addRemote: typeof remotes.addRemote = exposeAsync(remotes.addRemote, [REPO, 'text', 'name'], 'addRemote');
export const setRemoteUrl: typeof remotes.setRemoteUrl = exposeAsync(
  remotes.setRemoteUrl,
  [REPO, 'text', 'name'],
  'setUrl',
);
export const importRemoteKeys: typeof remotes.importRemoteKeys = exposeAsync(
  remotes.importRemoteKeys,
  [REPO, 'text'],
  'importKeys',
);
export const listRemoteRefs: typeof remotes.listRemoteRefs = exposeAsync(
  remotes.listRemoteRefs,
  ['repository?', 'name'],
  'listRemoteRefs',
);
export const removeRemote: typeof remotes.removeRemote = exposeAsync(remotes.removeRemote, [REPO, 'text']);
export const showRemote: typeof remotes.showRemote = exposeAsync(remotes.showRemote, [REPO, 'text']);
export const readFile: typeof contents.readFile = exposeGenerator(contents.readFile, [REPO, 'text', 'text']);
export const diff: typeof diffs.diff = exposeAsync(diffs.diff, [REPO, 'text', 'text']);
export const listFiles: typeof lists.listFiles = exposeAsync(lists.listFiles, [REPO, 'text'], 'list');
export const log: typeof logs.log = exposeAsync(logs.log, [REPO, 'text'], 'log');
export const showCommit: typeof show.showCommit = exposeAsync(show.showCommit, [REPO, 'text']);
export const readCommitMetadata: typeof show.readCommitMetadata = exposeAsync(
  show.readCommitMetadata,
  [REPO, 'text', 'text'],
  'metadata',
);
export const cacheLookup: typeof cache.cacheLookup = exposeAsync(cache.cacheLookup, [REPO, 'text']);
export const cacheStats: typeof cache.cacheStats = exposeAsync(cache.cacheStats, [REPO]);
export const compactCache: typeof cache.compactCache = exposeAsync(cache.compactCache, [REPO]);
export const updateCache: typeof cache.updateCache = exposeAsync(cache.updateCache, [REPO]);
export const fsck: typeof checks.fsck = exposeAsync(checks.fsck, [REPO], 'fsck');
export const gc: typeof garbage.gc = exposeAsync(garbage.gc, [REPO], 'gc');
export const diskUsage: typeof usage.diskUsage = exposeAsync(usage.diskUsage, [REPO]);
export const why: typeof usage.why = exposeAsync(usage.why, [REPO, 'text']);
export const initRepository: typeof init.initRepository = exposeAsync(init.initRepository, ['path?'], 'init');
export const history: typeof generations.history = exposeAsync(generations.history, [REPO, 'text']);
export const rollback: typeof generations.rollback = exposeAsync(generations.rollback, [REPO, 'text']);
export const listRefs: typeof refs.listRefs = exposeAsync(refs.listRefs, [REPO]);
export const tag: typeof refs.tag = exposeAsync(refs.tag, [REPO, 'text', 'text']);
export const untag: typeof refs.untag = exposeAsync(refs.untag, [REPO, 'text']);
export const revParse: typeof revisions.revParse = exposeAsync(revisions.revParse, [REPO, 'text']);
export const openRepository: typeof repositories.openRepository = exposeSync(
  repositories.openRepository,
  ['path?'],
  'none',
);
export const status: typeof report.status = exposeAsync(report.status, [REPO], 'boot');
