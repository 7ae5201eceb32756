/* mount.cfstore under the real mount(8). The guide in docs/running.md has it under the real systemd. */
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { KILL_SERVER } from '../support/fuse.js';
import { DROP_OTHER_MOUNTS } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { MAIN, ROOT, start } from '../support/run.js';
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
    show() { echo $(findmnt -n -o "\${2:-VFS-OPTIONS}" --mountpoint "$PWD/$1") $(cat "$1/id"); }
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
    stdout: 'ro,nosuid,nodev,noatime\ntwo\nro,noexec,relatime\none\na: b c: upper: new\n',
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
    ['-f -o repo=$REPO,upperdir=upper os a', 1, 0],
    ['-f -o repo=$REPO,iversion,nomand,nosymfollow,lazytime,users os a', 0, 0],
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

const WRITABLE = 'os HERE/a cfstore repo=REPO,upperdir=HERE/upper,workdir=HERE/work';

/** The lines that a script prints, and its errors. It must succeed. */
async function outputOf(lines, script) {
  const { status, stdout, stderr } = await withFstab(lines, `set -e; ${script}`);
  expect(status, stdout + stderr).toBe(0);
  return { lines: stdout.trim().split('\n'), stderr };
}

test('a source that is also a path is taken as it was written', async () => {
  const { lines, stderr } = await outputOf(
    ['os HERE/os cfstore repo=REPO'],
    `mkdir -p os usr/lib; mount -a; mount -a; show os
    ln -s usr/lib lib; cfstore rollback os; cfstore tag os lib
    id=$(${MAIN} --repo $REPO rev-parse os); touch $id
    for source in lib $id; do mount -t cfstore -o repo=$REPO $source a; show a; umount a; done
    cfstore tag os usr/lib; mount -t cfstore -o repo=$REPO lib a || echo $?`,
  );
  expect(lines).toEqual(['ro,relatime two', 'ro,relatime one', 'ro,relatime one', '32']);
  expect(stderr).toMatch(/"lib" and "usr\/lib" both lead to/);
});

test('a remount changes the flags of a writable mount in both directions, while it is in use', async () => {
  const { lines, stderr } = await outputOf(
    [`${WRITABLE},ro,nodev`],
    `mount -a; show a; exec 3<a/id
    mount -o remount,rw,noexec,nosymfollow,noatime a; show a; exec 4>a/new
    mount -o remount,ro a || echo $?; exec 4>&-
    cfstore rollback os; mount -o remount,ro a; show a
    : >/etc/fstab; mount -t cfstore -o remount,rw,nosuid a; show a; exec 3<&-
    mount -t cfstore -o remount,repo=$REPO os a; show a; ls a | xargs`,
  );
  expect(lines).toEqual([
    'ro,nodev,relatime two',
    'rw,nodev,noexec,noatime,nosymfollow two',
    '32',
    'ro,nodev,relatime two',
    'rw,nosuid,nodev,relatime two',
    'rw,relatime one',
    'id new',
  ]);
  expect(stderr).toMatch(/cannot remount .*busy.*Stop the programs that write/);
});

test('a remount of the same commit keeps the filesystem, and never makes an image writable', async () => {
  const { lines } = await outputOf(
    ['os HERE/a cfstore repo=REPO'],
    'mount -a; mount --bind /dev/null a/id; mount -o remount,rw,noexec a; umount a/id; show a',
  );
  expect(lines).toEqual(['ro,noexec,relatime two']);
});

test('--replace keeps the flags, the propagation and the userspace options, which go with umount', async () => {
  const { lines } = await outputOf(
    ['os HERE/b\\040c cfstore repo=REPO,nosuid,nosymfollow,strictatime,nodiratime,sync,shared,_netdev,x-systemd.a=b'],
    `mount -a; cfstore rollback os; cfstore mount --replace -o nodev os 'b c'; show 'b c' VFS-OPTIONS,PROPAGATION
    findmnt --mtab -n -o OPTIONS "$PWD/b c" | grep -oE 'sync|_netdev.*' | xargs
    cfstore umount 'b c'; wc -c </run/mount/utab
    mount -t tmpfs --make-shared parent a; mkdir a/in; mount --bind a work; cfstore mount os a/in
    for kind in slave private unbindable; do
      mount --make-$kind a/in; cfstore mount --replace os a/in; show a/in PROPAGATION; done
    mkdir a/src; cfstore mount os a/src; mount --bind a/src upper
    cfstore mount --replace os upper; show upper PROPAGATION`,
  );
  expect(lines).toEqual([
    'ro,nodev,nodiratime,nosymfollow shared one',
    'sync _netdev,x-systemd.a=b',
    '0',
    'private,slave one',
    'private one',
    'private,unbindable one',
    'shared one',
  ]);
});

test('--replace keeps the upper directory and ro, and leaves the old mount when it cannot switch', async () => {
  const { lines, stderr } = await outputOf(
    [`${WRITABLE},noatime`],
    `mount -a; touch a/new; mount -o remount,ro a; cfstore rollback os
    cfstore mount --replace os a 3<a/id || show a
    mount --bind a 'b c'; cfstore mount --replace os a || show a; umount 'b c'
    mkdir upper/inside; cfstore mount --replace --upperdir upper --workdir upper/inside os a || show a; rmdir upper/inside
    cfstore mount --replace os a; show a; mount -o remount,rw a; touch a/newer; ls a | xargs`,
  );
  expect(lines).toEqual([...Array(3).fill('ro,noatime two'), 'ro,noatime one', 'id new newer']);
  expect(stderr).toMatch(/while it is in use.*also mounted at .*b c.*separate directories.*empty for a moment/s);
});

test("root's FUSE mount is remounted and switched as one, goes with its server, and is mended if it stays", async (context) => {
  needs(context, 'fusermount3');
  const { lines } = await outputOf(
    ['os HERE/a cfstore repo=REPO,fuse,nosymfollow'],
    `trap 'umount -l a' EXIT; ${KILL_SERVER}
    mount -a; mount -o remount,noexec a; cfstore rollback os; cfstore mount --replace os a; show a FSTYPE,VFS-OPTIONS
    ls a >/dev/null; kill_server a; while findmnt --mountpoint $PWD/a >/dev/null; do sleep 0.05; done
    mount -a; ls a >/dev/null; kill_server a fusermount3; mount -a; show a FSTYPE`,
  );
  expect(lines).toEqual(['fuse.cfstore ro,nosuid,nodev,noexec,relatime,nosymfollow one', 'fuse.cfstore one']);
});

test('the helper finds Node in /usr/local, and beside the npm package, or says that there is none', async () => {
  const { lines, stderr } = await outputOf(
    ['os HERE/a cfstore repo=REPO'],
    `mkdir -p hide local prefix/bin prefix/lib/node_modules/cfstore; touch prefix/bin/node local/node
    for copy in prefix/bin/node local/node; do mount --bind ${process.execPath} $copy; done
    mknod hide/node c 0 0; mount -t overlay -o lowerdir=hide:/usr/bin bin /usr/bin
    mount --rbind local /usr/local/bin; mount -a; show a; umount a
    mount -t tmpfs none /usr/local/bin; mount -a || echo failed
    mount --bind ${ROOT} prefix/lib/node_modules/cfstore
    mkdir sbin; ln -s $PWD/prefix/lib/node_modules/cfstore/dist/bin/cfstore.cjs sbin/mount.cfstore
    mount --bind sbin /usr/sbin; mount -a; show a`,
  );
  expect(lines).toEqual(['ro,relatime two', 'failed', 'ro,relatime two']);
  expect(stderr).toMatch(/Node is not on the path/);
});
