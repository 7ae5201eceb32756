/* ostree, flatpak and cfstore take random turns at one archive repository. Set SEED and ROUNDS for others and more. */
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fsck, publish, pull } from '../../src/index.js';
import { gpgHome } from '../support/gpg.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { edited, publisher } from '../support/publisher.js';
import { dice, noise } from '../support/random.js';
import { run, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { flatpakUser } from './flatpak.js';

const SEED = process.env.SEED ?? '1';
/** Each round has every kind of turn once, in an order of its own. */
const ROUNDS = Number(process.env.ROUNDS ?? 1);
const SYSTEMS = ['os/a', 'os/b'];
const RUNTIMES = ['org.test.One', 'org.test.Two'];

/** The repository, and what each of the three programs can do to it. */
async function publishers(roll) {
  const [site, gpg, builder, store] = [ostreeRepository(), gpgHome(), flatpakUser(), await publisher()];
  const pick = (items) => items[roll(items.length)];
  const settings = {
    'tombstone-commits': pick(['true', 'false']),
    'no-deltas-in-summary': pick(['true', 'false']),
    ...pick([{}, { 'collection-id': 'org.test.Site' }]),
  };
  for (const [key, value] of Object.entries(settings)) site.ostree('config', 'set', `core.${key}`, value);
  const [architecture, collectionId] = [run('flatpak', '--default-arch'), settings['collection-id']];

  const state = { keys: [gpg.generate('key0')], hasWholeHistory: true };
  let version = 0;
  const files = () => ({
    library: edited(noise('library', 60_000), ++version),
    [`new-${version}`]: noise(version, 300),
  });
  const nextTime = () => 1_700_000_000 + version;
  const flags = (keys = state.keys) => [`--gpg-homedir=${gpg.home}`, ...keys.map((key) => `--gpg-sign=${key}`)];
  const heads = () => site.ostree('refs').split('\n').filter(Boolean);

  const ostreeSummary = () => site.ostree('summary', '--update', ...flags());
  const flatpakUpdate = (...more) => builder.flatpak('build-update-repo', ...flags(), ...more, site.path);
  const ours = (names, options) =>
    publish(store.repository, site.path, names, { gpgSign: state.keys, gpgHomedir: gpg.home, ...options });
  const exportTo = (path, name, more) =>
    builder.exportRuntime(path, name, files(), {
      architecture,
      flags: [...more, ...(collectionId ? [`--collection-id=${collectionId}`] : [])],
    });
  const ostreeCommit = (ref) => site.commit(ref, writeTree(files()), `--timestamp=@${nextTime()}`, ...flags());
  /** The newest key goes on signing beside a new one, and clients then trust only the new one. */
  const addKey = () => {
    state.keys = [state.keys.at(-1), gpg.generate(`key${++version}`)];
    return state.keys[1];
  };

  const turns = {
    'ostree commits': () => [ostreeCommit(pick(SYSTEMS)), ostreeSummary()],
    'ostree makes a delta': () => [site.ostree('static-delta', 'generate', '--empty', pick(SYSTEMS)), ostreeSummary()],
    'ostree prunes': () => [site.ostree('prune', '--refs-only', `--depth=${roll(2)}`), ostreeSummary()],
    'ostree and flatpak change keys': () => {
      const key = addKey();
      for (const commit of new Set(heads().map((ref) => site.ostree('rev-parse', ref))))
        site.ostree('gpg-sign', `--gpg-homedir=${gpg.home}`, commit, key);
      // Neither brings the signatures inside a delta up to date.
      for (const delta of site.ostree('static-delta', 'list').match(/^[-0-9a-f]{64,}$/gm) ?? [])
        site.ostree('static-delta', 'delete', delta);
      return flatpakUpdate();
    },
    'flatpak commits': async () => [await exportTo(site.path, pick(RUNTIMES), flags()), await flatpakUpdate()],
    'flatpak makes deltas': () => flatpakUpdate('--generate-static-deltas', '--static-delta-jobs=1'),
    'flatpak prunes': () => {
      // It leaves no tombstones.
      state.hasWholeHistory &&= settings['tombstone-commits'] === 'false';
      return flatpakUpdate('--prune', `--prune-depth=${roll(2)}`);
    },
    'cfstore commits': async () => {
      const ref = pick(SYSTEMS);
      await store.commit(ref, files(), { timestamp: nextTime(), parent: site.ostree('rev-parse', ref), collectionId });
      await ours([ref]);
    },
    'cfstore mirrors a runtime': async () => {
      const upstream = join(scratch(), 'upstream');
      const ref = await exportTo(upstream, pick(RUNTIMES), []);
      await pull(store.repository, upstream, [ref]);
      await ours([ref]);
    },
    'cfstore writes the summary': () => ours([], { deltas: ['none'], metadata: [['turn', String(++version)]] }),
    'cfstore makes deltas': () => ours([], { deltas: ['latest:2', 'scratch'] }),
    'cfstore prunes': () => ours([], { prune: true, keep: roll(2), grace: 0 }),
    'cfstore changes keys': () => [addKey(), ours([])].at(-1),
    'cfstore retires a key': () => {
      state.keys = state.keys.slice(-1);
      return ours([]);
    },
  };

  for (const ref of SYSTEMS) ostreeCommit(ref);
  for (const name of RUNTIMES) await exportTo(site.path, name, flags());
  await flatpakUpdate();
  return { site, settings, state, turns, heads, publicKey: () => gpg.exportTo(state.keys.slice(-1)) };
}

/** One of each kind that updates all along, with signatures checked, and a new ostree that takes all the history. */
async function clients({ site, state, heads, publicKey }) {
  const [{ url }, stock, user, repository] = [
    await serve(site.path),
    ostreeRepository('bare-user'),
    flatpakUser(),
    await newRepository(),
  ];
  stock.ostree('remote', 'add', '--set=gpg-verify-summary=true', 'origin', url);
  await user.flatpak('remote-add', '--user', `--gpg-import=${publicKey()}`, 'origin', url);
  const ostreePull = async ({ path }, ...args) => {
    const { status, stderr } = await start('ostree', [`--repo=${path}`, 'pull', ...args]).done;
    expect(status, stderr).toBe(0);
  };

  return async () => {
    const [refs, key] = [heads(), publicKey()];
    const commits = refs.map((ref) => readFileSync(join(site.path, 'refs/heads', ref), 'utf8').trim());
    const runtimes = refs.filter((ref) => ref.startsWith('runtime/'));
    for (const path of [stock.path, join(user.installation, 'repo')])
      copyFileSync(key, join(path, 'origin.trustedkeys.gpg'));
    const newcomer = ostreeRepository('bare-user');
    newcomer.ostree('remote', 'add', '--no-gpg-verify', 'origin', url);

    await ostreePull(stock, 'origin', ...refs);
    await ostreePull(newcomer, `--depth=${state.hasWholeHistory ? -1 : 0}`, 'origin', ...refs);
    for (const { ostree } of [stock, newcomer])
      expect(ostree('rev-parse', ...refs.map((ref) => `origin:${ref}`)).split('\n')).toEqual(commits);
    await user.flatpak('install', '--user', '--noninteractive', '--no-deps', '--or-update', 'origin', ...runtimes);
    for (const ref of runtimes)
      expect((await user.flatpak('info', '--user', '--show-commit', ref)).trim()).toBe(commits[refs.indexOf(ref)]);
    for (const store of [repository, await newRepository()]) {
      const { targets } = await pull(store, url, refs, { gpgKey: [key], verifySummary: true });
      expect(targets.map(({ commit }) => commit)).toEqual(commits);
      expect((await fsck(store)).problems).toEqual([]);
    }
    site.ostree('fsck');
  };
}

test(`every client pulls every ref after each turn (seed ${SEED})`, { timeout: 300_000 * ROUNDS }, async (context) => {
  needs(context, 'ostree', 'flatpak', 'gpg');
  const roll = dice(`turns ${SEED}`);
  const world = await publishers(roll);
  const everyonePulls = await clients(world);
  const history = [];
  await everyonePulls();
  for (let round = 0; round < ROUNDS; round++) {
    for (const left = Object.keys(world.turns); left.length > 0; ) {
      history.push(...left.splice(roll(left.length), 1));
      try {
        await world.turns[history.at(-1)]();
        await everyonePulls();
      } catch (cause) {
        throw new Error(`with ${JSON.stringify(world.settings)}, after: ${history.join(', ')}`, { cause });
      }
    }
  }
});
