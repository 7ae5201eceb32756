/* The functions that take options, as programs get them. Each is documented where it is written. */
import * as changes from '../boot/changes.js';
import * as deploys from '../boot/deploy.js';
import * as lateChanges from '../boot/late-changes.js';
import * as boot from '../boot/prepare-boot.js';
import * as report from '../boot/status.js';
import * as versions from '../boot/versions.js';
import * as checkouts from '../image/checkout.js';
import * as dumps from '../image/dumps.js';
import * as directories from '../image/from-directory.js';
import * as images from '../image/images.js';
import * as mounts from '../mount/mount.js';
import * as unmounts from '../mount/unmount.js';
import * as commits from '../publish/commit.js';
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
import { SCHEMAS } from './schemas.js';

const PULL = { hasSource: true, hasRefs: true };

export const deploy: typeof deploys.deploy = exposeAsync(deploys.deploy, 2, SCHEMAS.deploy);
export const bless: typeof versions.bless = exposeAsync(versions.bless, 1, SCHEMAS.boot);
export const pin: typeof versions.pin = exposeAsync(versions.pin, 2, SCHEMAS.operation);
export const unpin: typeof versions.unpin = exposeAsync(versions.unpin, 2, SCHEMAS.operation);
export const syncEtc: typeof lateChanges.syncEtc = exposeAsync(lateChanges.syncEtc, 1, SCHEMAS.operation);
export const listChanges: typeof changes.listChanges = exposeAsync(changes.listChanges, 2, SCHEMAS.operation);
export const dropChanges: typeof changes.dropChanges = exposeAsync(changes.dropChanges, 2, SCHEMAS.operation);
export const prepareBoot: typeof boot.prepareBoot = exposeAsync(boot.prepareBoot, 2, SCHEMAS.operation);
export const releaseBoot: typeof boot.releaseBoot = exposeAsync(boot.releaseBoot, 2, SCHEMAS.operation);
export const checkout: typeof checkouts.checkout = exposeAsync(checkouts.checkout, 3, SCHEMAS.checkout);
export const imageFromDump: typeof dumps.imageFromDump = exposeSync(dumps.imageFromDump, 1, SCHEMAS.dump);
export const imageFromDirectory: typeof directories.imageFromDirectory = exposeAsync(
  directories.imageFromDirectory,
  1,
  SCHEMAS.directoryImage,
);
export const getImage: typeof images.getImage = exposeAsync(images.getImage, 2, SCHEMAS.image);
export const mount: typeof mounts.mount = exposeAsync(mounts.mount, 3, SCHEMAS.mount);
export const unmount: typeof unmounts.unmount = exposeSync(unmounts.unmount, 1, SCHEMAS.unmount);
export const commitDirectory: typeof commits.commitDirectory = exposeAsync(commits.commitDirectory, 2, SCHEMAS.commit);
export const commitRevision: typeof commits.commitRevision = exposeAsync(commits.commitRevision, 2, SCHEMAS.commit);
export const commitTarball: typeof commits.commitTarball = exposeAsync(commits.commitTarball, 2, SCHEMAS.commitTarball);
export const generateDelta: typeof generation.generateDelta = exposeAsync(
  generation.generateDelta,
  1,
  SCHEMAS.generateDelta,
);
export const promote: typeof publishing.promote = exposeAsync(publishing.promote, 3, SCHEMAS.promote);
export const publish: typeof publishing.publish = exposeAsync(publishing.publish, 3, SCHEMAS.publish, {
  hasRefs: true,
});
export const applyDelta: typeof offline.applyDelta = exposeAsync(offline.applyDelta, 2, SCHEMAS.applyDelta);
export const pull: typeof pulls.pull = exposeAsync(pulls.pull, 3, SCHEMAS.pull, PULL);
export const planPull: typeof pulls.planPull = exposeAsync(pulls.planPull, 3, SCHEMAS.pull, PULL);
export const checkForUpdates: typeof pulls.checkForUpdates = exposeAsync(pulls.checkForUpdates, 3, SCHEMAS.pull, PULL);
export const repair: typeof repairs.repair = exposeAsync(repairs.repair, 1, SCHEMAS.repair);
export const listDeltas: typeof deltas.listDeltas = exposeAsync(deltas.listDeltas, 2, SCHEMAS.inspect, {
  hasSource: true,
});
export const showDelta: typeof deltas.showDelta = exposeAsync(deltas.showDelta, 3, SCHEMAS.inspect, {
  hasSource: true,
});
export const addRemote: typeof remotes.addRemote = exposeAsync(remotes.addRemote, 3, SCHEMAS.addRemote);
export const setRemoteUrl: typeof remotes.setRemoteUrl = exposeAsync(remotes.setRemoteUrl, 3, SCHEMAS.setUrl);
export const importRemoteKeys: typeof remotes.importRemoteKeys = exposeAsync(
  remotes.importRemoteKeys,
  2,
  SCHEMAS.importKeys,
);
export const listRemoteRefs: typeof remotes.listRemoteRefs = exposeAsync(
  remotes.listRemoteRefs,
  2,
  SCHEMAS.listRemoteRefs,
  { hasSource: true },
);
export const removeRemote: typeof remotes.removeRemote = exposeAsync(remotes.removeRemote, 2, SCHEMAS.operation);
export const showRemote: typeof remotes.showRemote = exposeAsync(remotes.showRemote, 2, SCHEMAS.operation);
export const readFile: typeof contents.readFile = exposeGenerator(contents.readFile, 3, SCHEMAS.operation);
export const diff: typeof diffs.diff = exposeAsync(diffs.diff, 3, SCHEMAS.operation);
export const listFiles: typeof lists.listFiles = exposeAsync(lists.listFiles, 2, SCHEMAS.list);
export const log: typeof logs.log = exposeAsync(logs.log, 2, SCHEMAS.log);
export const showCommit: typeof show.showCommit = exposeAsync(show.showCommit, 2, SCHEMAS.operation);
export const readCommitMetadata: typeof show.readCommitMetadata = exposeAsync(
  show.readCommitMetadata,
  3,
  SCHEMAS.metadata,
);
export const cacheLookup: typeof cache.cacheLookup = exposeAsync(cache.cacheLookup, 2, SCHEMAS.operation);
export const cacheStats: typeof cache.cacheStats = exposeAsync(cache.cacheStats, 1, SCHEMAS.operation);
export const compactCache: typeof cache.compactCache = exposeAsync(cache.compactCache, 1, SCHEMAS.operation);
export const updateCache: typeof cache.updateCache = exposeAsync(cache.updateCache, 1, SCHEMAS.operation);
export const fsck: typeof checks.fsck = exposeAsync(checks.fsck, 1, SCHEMAS.fsck);
export const gc: typeof garbage.gc = exposeAsync(garbage.gc, 1, SCHEMAS.gc);
export const diskUsage: typeof usage.diskUsage = exposeAsync(usage.diskUsage, 1, SCHEMAS.operation);
export const why: typeof usage.why = exposeAsync(usage.why, 2, SCHEMAS.operation);
export const initRepository: typeof init.initRepository = exposeAsync(init.initRepository, 1, SCHEMAS.init);
export const history: typeof generations.history = exposeAsync(generations.history, 2, SCHEMAS.operation);
export const rollback: typeof generations.rollback = exposeAsync(generations.rollback, 2, SCHEMAS.operation);
export const listRefs: typeof refs.listRefs = exposeAsync(refs.listRefs, 1, SCHEMAS.operation);
export const tag: typeof refs.tag = exposeAsync(refs.tag, 3, SCHEMAS.operation);
export const untag: typeof refs.untag = exposeAsync(refs.untag, 2, SCHEMAS.operation);
export const revParse: typeof revisions.revParse = exposeAsync(revisions.revParse, 2, SCHEMAS.operation);
export const openRepository: typeof repositories.openRepository = exposeSync(repositories.openRepository, 1, {});
export const status: typeof report.status = exposeAsync(report.status, 1, SCHEMAS.boot);
