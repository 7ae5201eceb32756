/* mount.cfstore under the real mount(8). The guide in docs/running.md has it under the real systemd. */
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { DROP_OTHER_MOUNTS } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { MAIN, start } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { releases } from '../support/versions.js';

beforeEach((context) => needs(context, 'root', 'mount', 'unshare', 'findmnt'));

/** Runs a script in a mount namespace that has the helper in /sbin, and these lines as /etc/fstab. REPO and HERE stand for paths. */
async function withFstab(lines, script) {
  const [repository, here, sbin] = [await newRepository(), scratch(), scratch()];
  const release = releases(repository);
  for (const id of ['one', 'two']) await release({ id });
  for (const name of ['a', 'b c', 'upper', 'work']) directoryIn(here, name);
  symlinkSync(MAIN, join(sbin, 'mount.cfstore'));
  writeFileSync(
    join(here, 'fstab'),
    `${lines.join('\n')}\n`.replaceAll('REPO', repository.path).replaceAll('HERE', here),
  );
  const prelude = `${DROP_OTHER_MOUNTS}
    mount -t overlay -o lowerdir=${sbin}:/usr/sbin sbin /usr/sbin; mount --bind fstab /etc/fstab; mount -t tmpfs run /run
    ln -s ${process.execPath} /run/node; mount -t overlay -o lowerdir=/run:/usr/local/bin bin /usr/local/bin
    REPO=${repository.path}; cfstore() { ${MAIN} -q --repo $REPO "$@"; }`;
  return start('unshare', ['-m', 'bash', '-c', `${prelude}\n${script}`], { cwd: here }).done;
}

test('mount -a mounts each line once, and remount switches one', async () => {
  const lines = [
    'os HERE/a cfstore repo=REPO,nosuid,defaults,nofail,x-systemd.device-timeout=5,noatime,nodev 0 0',
    'os^0 HERE/nowhere cfstore repo=REPO,noauto 0 0',
    'os HERE/b\\040c cfstore repo=REPO,upperdir=HERE/upper,workdir=HERE/work 0 0',
  ];
  const script = `set -e; mount -a; cfstore rollback os; mount -a
    findmnt -n -o VFS-OPTIONS $PWD/a; touch 'b c/new'; cat a/id; echo
    mount -t cfstore -o remount,repo=$REPO,noexec os a; findmnt -n -o VFS-OPTIONS $PWD/a; cat a/id; echo
    umount a 'b c'; ls a 'b c' upper | xargs`;
  expect(await withFstab(lines, script)).toMatchObject({
    status: 0,
    stderr: '',
    stdout: 'ro,nosuid,nodev,relatime\ntwo\nro,noexec,relatime\none\na: b c: upper: new\n',
  });
});

test('mount -a does not undo a switch that was made by hand, with or without a record of it', async () => {
  const script = `mount -a; cfstore rollback os; cfstore mount --replace $(cfstore rev-parse os) a; cfstore rollback os
    mount -a; echo $? $(cat a/id); rm /run/cfstore/*:*; mount -a; echo $? $(cat a/id) $(findmnt -n $PWD/a | wc -l)`;
  expect(await withFstab(['os HERE/a cfstore repo=REPO'], script)).toMatchObject({
    stdout: '32 one\n0 one 1\n',
    stderr: expect.stringMatching(/which is not "os".*remount.*left as it is/s),
  });
});

test("the record of an earlier mount is not taken for that of another program's", async () => {
  const script = `set -e; mount -a; record=$(sed 's/"os"/"earlier"/' /run/cfstore/*:*); source=$(findmnt -n -o SOURCE $PWD/a)
    mount -t overlay -o lowerdir=a:upper $source work; echo "$record" >/run/cfstore/$(findmnt -n -o MAJ:MIN $PWD/work | xargs)
    cfstore --json status`;
  const { stdout, stderr } = await withFstab(['os HERE/a cfstore repo=REPO'], script);
  expect([stderr, JSON.parse(stdout).mounts.map(({ ref }) => ref)]).toEqual(['', ['os', 'os']]);
});

test('a read-only repository and a full one mount', async () => {
  const script = `set -e; mkdir full; mount -t tmpfs -o size=1m,nr_inodes=99 full full; cp -a $REPO full/repo; rmdir full/repo/cfstore/staging
    ! touch full/{1..99} 2>/dev/null; ! cat /dev/zero 2>/dev/null >full/1; mount --bind -o ro $REPO $REPO
    mount -a; cat a/id 'b c/id'`;
  const lines = ['os HERE/a cfstore repo=REPO,ro', 'os HERE/b\\040c cfstore repo=HERE/full/repo'];
  expect(await withFstab(lines, script)).toMatchObject({ status: 0, stderr: '', stdout: 'twotwo' });
});

test("it follows mount(8)'s flags and exit statuses", async () => {
  const attempts = [
    ['-f -o repo=$REPO os a', 0, 0],
    ['-o repo=$REPO,lowerdir=/ os a', 1, 0],
    ['-o repo=$REPO,ro,upperdir=upper,workdir=work os a', 1, 0],
    ['-o repo=$REPO absent a', 32, 0],
    ['-o repo=/nonexistent os a', 32, 0],
    ['-s -n -v -o repo=$REPO,lowerdir=/ os a', 0, 1],
  ];
  const script = attempts.map(([args]) => `mount -t cfstore ${args} >&2; echo $? $(ls a | wc -l)`).join('\n');
  const { stdout, stderr } = await withFstab([], script);
  expect(stdout.trim().split('\n')).toEqual(attempts.map(([, ...outcome]) => outcome.join(' ')));
  expect(stderr).toMatch(
    /"lowerdir=\/" is not a mount option.*no ref or commit "absent".*no repository at.*\nmounted /s,
  );
});
