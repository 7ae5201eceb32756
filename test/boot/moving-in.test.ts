/* Machines that come to `deploy` from `ostree admin`, and from earlier releases. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { fsck, gc, initRepository, openRepository, releaseBoot, status } from '../../src/index.js';
import { documentedScript } from '../support/manual.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { ROOT, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { releases } from '../support/versions.js';
import { DEPLOY, listEntries, machineOn, NEEDS, ostreeSystem, withCommandLine } from './disk.js';
import { inShell, ostreeDisk } from './ostree-admin.js';

beforeEach((context) => needs(context, ...NEEDS));

test("from `ostree admin`, the new version gets /etc, /var and the arguments, and ostree's entry stays", async (context) => {
  needs(context, 'ostree');
  const disk = ostreeDisk();
  const [shipped, partition] = [`${disk.tree}/usr/etc`, `${disk.sysroot}/boot`];
  writeTree({ changed: '1\n', deleted: '1\n', plain: '1\n' }, shipped);
  const booted = disk.commit();
  const etc = disk.deploy(booted, '--karg=root=LABEL=otaroot', '--karg=console=ttyS0');
  inShell(etc, 'echo mine >changed; rm deleted; echo data >../../../var/db');
  writeTree({ changed: '2\n', deleted: '2\n', plain: '2\n' }, shipped);
  disk.commit();

  const readEntry = () => run('sh', '-c', 'cat "$0"/loader/entries/ostree-*', partition);
  const entry = readEntry();
  const [, options] = /^options (.*)/m.exec(entry);
  const { repository } = await initRepository(join(disk.sysroot, 'composefs'), { verity: 'off' });
  const onOstree = (script) => withCommandLine(options, script, { CFSTORE_REPO: repository.path });
  const script = documentedScript('booting', '/ostree/repo', {
    '/ostree/repo': disk.repository,
    'fleet:os/base': 'os',
  });
  const refused = await onOstree(script.replace('--all', 'os'));
  expect(refused.stderr).toContain(`Run "cfstore pull ${disk.repository} ${booted}" first`);
  expect(await onOstree(`${script}\necho late >${etc}/late`)).toMatchObject({ status: 0 });
  await gc(repository, { keep: 0 });

  const machine = machineOn(repository, partition);
  expect(listEntries(partition)[0].options).toMatch(
    /^root=LABEL=otaroot console=ttyS0 panic=10 composefs.digest=\S+ cfstore.entry=\S+$/,
  );
  expect(await machine.bootWell('grep -r . etc var/db | sort; echo more >>var/db')).toEqual([
    'etc/changed:mine',
    'etc/late:late',
    'etc/plain:2',
    'var/db:data',
  ]);
  expect(readFileSync(`${etc}/../../../var/db`, 'utf8')).toBe('data\nmore\n');
  expect(readEntry()).toBe(entry);
  expect(run('ostree', 'admin', 'status', `--sysroot=${disk.sysroot}`)).toContain('Version: 1');
});

test('a disk that 0.2.0 prepared opens whole, and moves to `deploy` with its /etc and /var', async () => {
  const [sysroot, partition] = [scratch(), scratch()];
  run('tar', '-xzf', `${ROOT}testdata/sysroot-0.2.0.tar.gz`, '--xattrs', '--xattrs-include=*', '-C', sysroot);
  const repository = openRepository(join(sysroot, 'composefs'));
  expect(await fsck(repository)).toMatchObject({ commits: 2, problems: [] });
  const { refs, prepared } = await status(repository);
  expect([refs.map(({ name }) => name), prepared.length]).toEqual([['part', 'system'], 1]);

  const [machine, [{ image }]] = [machineOn(repository, partition), prepared];
  const etc = { hosts: 'new\n', issue: 'new\n', motd: 'new\n', 'app.d': { shipped: 'new\n' } };
  await releases(repository)(ostreeSystem(etc));
  const options = `root=/dev/vda composefs.digest=?v1-sha256-12:${image}`;
  await machine.boot(DEPLOY, { options });
  expect(await machine.bootWell('grep -r . etc var | sort')).toEqual([
    'etc/app.d/local:mine',
    'etc/app.d/shipped:new',
    'etc/hosts:new',
    'etc/motd:mine',
    'var/db:mine',
  ]);
  await gc(repository, { keep: 0 });
  expect(await machine.boot('cat etc/motd etc/hosts', { options })).toEqual(['mine', 'old']);
  await releaseBoot(repository, 'system');
  expect(await machine.boot('cat var/db')).toEqual(['mine']);
});

test('a disk that 0.3.0 deployed to opens whole, boots, and updates with its /etc and /var', async () => {
  const folder = scratch();
  run('tar', '-xzf', `${ROOT}testdata/deployment-0.3.0.tar.gz`, '--xattrs', '--xattrs-include=*', '-C', folder);
  const repository = openRepository(join(folder, 'disk/composefs'));
  expect(await fsck(repository)).toMatchObject({ commits: 1, problems: [] });
  const machine = machineOn(repository, join(folder, 'boot'));
  expect(await machine.versions()).toEqual(['0.3.0 good']);

  const show = 'grep -r . etc var | sort';
  await releases(repository)(ostreeSystem({ hosts: 'new\n', issue: 'new\n', motd: 'new\n' }));
  expect(await machine.boot(`${show}; ${DEPLOY}`)).toEqual(['etc/hosts:old', 'etc/motd:mine', 'var/db:mine']);
  expect(await machine.bootWell(show)).toEqual(['etc/hosts:new', 'etc/motd:mine', 'var/db:mine']);
});
