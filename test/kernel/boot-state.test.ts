/* What prepare-boot leaves on the disk. test/cfsctl/boot.test.ts boots it. */
import {
  appendFileSync,
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { gc, initRepository, prepareBoot, releaseBoot, status, untag } from '../../src/index.js';
import { snapshot } from '../support/inspect.js';
import { collect, DROP_OTHER_MOUNTS, mounted, mountPoint } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { cfstore, MAIN, run, start } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { releases } from '../support/versions.js';

beforeEach((context) => needs(context, 'root', 'mount', 'unshare', 'getfattr'));

const system = (etc, more) => ({
  etc,
  var: { lib: { state: 'first' } },
  sbin: { init: 'init' },
  dev: {},
  proc: {},
  run: {},
  sys: {},
  sysroot: {},
  ...more,
});

async function sysroot(options) {
  const { repository } = await initRepository(join(scratch(), 'composefs'), { verity: 'off', ...options });
  return { repository, release: releases(repository) };
}

/** Runs the command with `argument` on the kernel's command line. */
function bootedWith(argument, repository, ...args) {
  const commandLine = join(scratch(), 'cmdline');
  writeFileSync(commandLine, `quiet ${argument} rw\n`);
  const script = `${DROP_OTHER_MOUNTS}\nmount --bind "$0" /proc/cmdline && exec "$@"`;
  return start('unshare', [
    '-m',
    'sh',
    '-c',
    script,
    commandLine,
    process.execPath,
    MAIN,
    '--repo',
    repository.path,
    ...args,
  ]).done;
}

/** /etc as composefs-setup-root mounts it, on a kernel whose overlays have these defaults. */
async function withEtc(repository, { image, state }, defaults, use) {
  const [root, etc] = [await mounted(repository, image), mountPoint()];
  run(
    'mount',
    '-t',
    'overlay',
    '-o',
    `lowerdir=${root}/etc,upperdir=${state}/etc/upper,workdir=${state}/etc/work,${defaults}`,
    'etc',
    etc,
  );
  const result = use(etc);
  run('umount', etc, root);
  return result;
}

test.for(['sha256', 'sha512'])(
  'it prints just the argument, and the commit outlives gc until it is released (%s)',
  async (algorithm) => {
    const { repository, release } = await sysroot({ algorithm });
    const { commit, image } = await release(system({}));
    const argument = `composefs.digest=?v1-${algorithm}-12:${image}`;
    const prepared = await start('sh', [
      '-c',
      'umask 077; exec "$@"',
      'sh',
      process.execPath,
      MAIN,
      '--progress=none',
      '--repo',
      repository.path,
      'prepare-boot',
      'os',
    ]).done;
    expect(prepared).toMatchObject({ status: 0, stdout: `${argument}\n`, stderr: '' });
    const state = join(repository.path, '../state/deploy', image);
    expect([run('stat', '-c%a', `${state}/etc/upper`, `${state}/var/`), readlinkSync(`${state}/var`)]).toEqual([
      '755\n755',
      '../../os/default/var',
    ]);

    await untag(repository, 'os');
    expect((await gc(repository, { keep: 0 })).removedCommits).toEqual([]);
    expect(await status(repository)).toMatchObject({
      booted: null,
      prepared: [{ commit, argument }],
      kept: [{ commit, reasons: ['boot'] }],
    });
    expect((await bootedWith(argument, repository, 'prepare-boot', '--release', commit)).stderr).toMatch(
      /it is the booted one/,
    );
    expect(await releaseBoot(repository, image)).toBe(image);
    await expect(releaseBoot(repository, commit)).rejects.toThrow(/not prepared/);
    await collect(repository, 1);
    expect([existsSync(state), readFileSync(join(state, '../../os/default/var/lib/state'), 'utf8')]).toEqual([
      false,
      'first',
    ]);
  },
);

test.for(['metacopy=off,redirect_dir=off,index=off', 'metacopy=on,redirect_dir=on,index=on'])(
  'every kind of change to /etc is carried over, and the rest comes from the new version (%s)',
  async (defaults) => {
    const { repository, release } = await sysroot();
    const etc = (text) => ({
      edited: text,
      deleted: text,
      mode: text.repeat(50),
      small: text,
      moved: { a: 'a' },
      remade: { old: text },
      untouched: text,
    });
    await release(system(etc('one')));
    const first = await prepareBoot(repository, 'os');
    const before = await withEtc(repository, first, defaults, (path) => {
      const at = (name) => join(path, name);
      appendFileSync(at('edited'), ' and mine');
      for (const name of ['mode', 'small']) chmodSync(at(name), 0o4700);
      for (const name of ['deleted', 'remade']) rmSync(at(name), { recursive: true });
      run('mv', at('moved'), at('here'));
      mkdirSync(at('remade'), 0o750);
      symlinkSync(Buffer.from([0xff]), at('link'));
      run(
        'sh',
        '-c',
        'cd "$0"; mkfifo fifo; echo >new; chown -h 5:6 new link; setfattr -n user.a -v b new remade',
        path,
      );
      return snapshot(path);
    });

    await release(system(etc('the second')));
    const second = JSON.parse((await bootedWith(first.argument, repository, '--json', 'prepare-boot', 'os')).stdout);
    expect(second.etcFrom).toBe(first.image);
    const after = await withEtc(repository, second, defaults, snapshot);
    expect(after.filter((line) => !before.includes(line))).toEqual([expect.stringMatching(/^"\/untouched"/)]);
    expect(after.length).toBe(before.length);
  },
);

test('preparing again carries over later changes and keeps what they replace, but never touches the booted /etc', async () => {
  const { repository, release } = await sysroot();
  const first = await release(system({ a: 'one' })).then(() => prepareBoot(repository, 'os'));
  // As on a system that was set up by hand.
  rmSync(join(first.state, 'var'));
  renameSync(join(first.state, '../../os/default/var'), join(first.state, 'var'));
  await release(system({ a: 'two' }, { var: { lib: { state: 'second' } } }));
  const prepare = async (revision) =>
    JSON.parse((await bootedWith(first.argument, repository, '--json', 'prepare-boot', revision)).stdout);
  writeFileSync(join(first.state, 'etc/upper/a'), 'early');
  const { state } = await prepare('os');
  writeFileSync(join(first.state, 'etc/upper/a'), 'late');
  await prepare('os');
  expect((await prepare(first.commit)).etcFrom).toBe(null);
  await prepareBoot(repository, 'os');
  await releaseBoot(repository, first.commit);
  expect(
    ['etc/upper/a', 'etc.previous/upper/a', 'var/lib/state'].map((path) => readFileSync(join(state, path), 'utf8')),
  ).toEqual(['late', 'early', 'first']);
});

test('what an image lacks is named, and so is a repository that cannot be booted from', async () => {
  const { repository, release } = await sysroot();
  await release({ usr: { etc: {} }, var: 'a file' });
  await expect(prepareBoot(repository, 'os')).rejects.toThrow(
    /lacks \/etc, \/var, \/sysroot, \/sbin\/init, \/dev, .*\/usr\/etc.*cfstore deploy/,
  );
  expect(existsSync(join(repository.path, '../state'))).toBe(false);
  const { sysroot: _, ...rest } = system({});
  await release(rest);
  expect(await cfstore(repository, '-q', 'prepare-boot', 'os')).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/^[^\n]*lacks \/sysroot[^\n]*\n$/),
  });
  const elsewhere = await newRepository();
  await releases(elsewhere)(system({}));
  await expect(prepareBoot(elsewhere, 'os')).rejects.toThrow(/folder named composefs/);
});
