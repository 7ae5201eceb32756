/* One repository, used by the real cfsctl and by cfstore. Set SEED and ROUNDS for other and longer runs. */
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { fsck, gc, getImage, mount, openRepository, prepareBoot, pull, releaseBoot, untag } from '../../src/index.js';
import { cfsctl } from '../support/cfsctl.js';
import { someFiles } from '../support/forge.js';
import { mounted, mountPoint } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { CFSCTL } from '../support/peers.js';
import { cfstore, ROOT, run, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { listening, serve } from '../support/serve.js';
import { runGuest } from '../support/vm.js';

beforeEach((context) => needs(context, 'root', 'mount', 'ostree', 'getfattr', CFSCTL));

const CAPABILITY = '0x0100000200200000000000000000000000000000';
const DESCRIBE = `cd "$0"; find . -printf '%p %y %m %U:%G %l\\n' | sort; find . -type f | sort | xargs sha256sum
  find . | sort | xargs getfattr -h -d -m - -e hex`;

/** Versions of one system, with a delta to each. All but the last have xattrs. */
function versions(count) {
  const [source, trees] = [ostreeRepository(), {}];
  for (let version = 0; version < count; version++) {
    const tree = writeTree({
      ...someFiles('usr/same', 3),
      ...someFiles(`usr/v${version}-`, 2),
      'etc/id': `${version}`,
      'var/a': '',
    });
    if (version < count - 1) {
      run('setfattr', '-n', 'security.capability', '-v', CAPABILITY, join(tree, 'usr/same0'));
      run('setfattr', '-n', 'user.version', '-v', `${version}`, join(tree, 'etc'), join(tree, 'etc/id'));
    }
    trees[source.commit('os', tree, `--timestamp=@${version + 1}`)] = run('bash', '-c', DESCRIBE, tree);
    source.ostree('static-delta', 'generate', ...(version === 0 ? ['--empty'] : []), 'os');
  }
  source.ostree('summary', '-u');
  return { source, trees };
}

function plan(init, rounds) {
  const [{ source, trees }, path] = [versions(4), join(scratch(), 'plan')];
  const seed = `${process.env.SEED ?? 1} ${init}`;
  writeFileSync(
    path,
    JSON.stringify({ cfsctl: CFSCTL, init, source: source.path, trees, describe: DESCRIBE, seed, rounds }),
  );
  return path;
}

const FORMS = ['sha256', 'sha512'].flatMap((hash) => [0, 1, 2].map((format) => ({ hash, format })));

test.for(FORMS)(
  'they take turns, with $hash and image format $format',
  { timeout: 900_000 },
  async ({ hash, format }) => {
    const rounds = Number(process.env.ROUNDS ?? 30);
    const init = ['--insecure', `--algorithm=fsverity-${hash}-12`, `--erofs-version=${format}`];
    const args = [`${ROOT}test/kernel/guests/turns.mjs`, plan(init, rounds)];
    const { status, stdout, stderr } = await start(process.execPath, args, {
      env: { ...process.env, TMPDIR: scratch() },
    }).done;
    expect(status, stdout + stderr).toBe(0);
    expect(JSON.parse(stdout).turns.length).toBe(rounds);
  },
);

test('they take turns at a sealed repository', { timeout: 900_000 }, async (context) => {
  expect(await runGuest(context, '6.12', 'turns.mjs', plan([], 12))).toMatchObject({
    sealed: true,
    turns: { length: 12 },
  });
});

async function pulledByCfsctl() {
  const [{ source }, path] = [versions(2), join(scratch(), 'composefs')];
  const [commit, { url }] = [source.ostree('rev-parse', 'os^'), await serve(source.path)];
  await cfsctl(path, 'init', '--insecure', '--algorithm=fsverity-sha256-12');
  const pullAgain = () => cfsctl(path, 'ostree', 'pull', url, commit);
  await pullAgain();
  await cfsctl(path, 'ostree', 'tag', commit, 'os');
  return { repository: openRepository(path), source, commit, pullAgain };
}

const capabilityAt = (target) =>
  run('sh', '-c', 'getfattr -e hex -n security.capability "$0" 2>&1; true', join(target, 'usr/same0'));

test("a commit's image does not depend on who pulled it, and cfsctl's wrong one is told apart", async () => {
  const [{ repository, source, commit }, alone] = [await pulledByCfsctl(), await newRepository()];
  const [{ image }] = (await pull(alone, source.path, [commit])).targets;
  const [theirs, { options, warnings }] = [await cfsctl(repository, 'ostree', 'compute-id', 'os'), listening()];
  expect([(await getImage(repository, 'os')).digest, theirs === image]).toEqual([image, false]);
  expect((await fsck(repository, options)).problems).toEqual([]);
  expect(capabilityAt(await mounted(repository, theirs, options))).not.toContain(CAPABILITY);
  expect(warnings).toEqual([
    expect.stringMatching(/cfstore mounts one of its own/),
    expect.stringMatching(/cannot read the xattrs/),
  ]);
  expect(capabilityAt(await mounted(repository, 'os'))).toContain(CAPABILITY);
  expect((await pull(repository, source.path, [commit])).targets[0]).toMatchObject({ image, fetched: { files: 0 } });
  expect(await cfsctl(repository, 'ostree', 'compute-id', 'os')).toBe(theirs);
});

test("what is prepared for booting outlives cfsctl's gc, even once cfsctl has written its stream again", async () => {
  const { repository, commit, pullAgain } = await pulledByCfsctl();
  const { image } = await prepareBoot(repository, 'os');
  await untag(repository, 'os');
  await pullAgain();
  for (const collect of [() => cfsctl(repository, 'gc'), () => gc(repository)]) await collect();
  await cfsctl(repository, 'fsck');
  expect(readFileSync(join(repository.path, 'images', image)).equals((await getImage(repository, commit)).bytes)).toBe(
    true,
  );
  await releaseBoot(repository, commit);
  await cfsctl(repository, 'gc');
  expect(existsSync(join(repository.path, 'images', image))).toBe(false);
});

test('an image from create-image is mounted, dumped and counted, and stays through both gcs while it is mounted', async () => {
  const [repository, files] = [await newRepository(), someFiles('usr/f', 2)];
  const created = await cfsctl(repository, 'create-image', '--no-propagate-usr-to-root', writeTree(files), 'app');
  await gc(repository);
  const { target } = await mount(repository, created, mountPoint());
  expect((await cfstore(repository, 'dump', created)).stdout).toContain('\n/usr/f1 300 ');
  expect((await cfstore(repository, 'du')).stdout).toMatch(/^images\/refs\/app /m);
  run('rm', join(repository.path, 'images/refs/app'));
  await cfsctl(repository, 'gc');
  await gc(repository);
  expect(readFileSync(join(target, 'usr/f1'))).toEqual(files['usr/f1']);
});
