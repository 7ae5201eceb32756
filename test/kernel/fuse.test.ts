import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { computeVerityDigest } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { DESCRIBE_TREE, fuseUser, KILL_SERVER } from '../support/fuse.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, variedTree, writeTree } from '../support/ostree.js';
import { noise } from '../support/random.js';
import { run } from '../support/run.js';

const files = {
  gone: noise('gone', 5000),
  rotten: noise('rotten', 900_000),
  later: noise('later', 5000),
  good: noise('good', 5000),
};
const objectOf = (name, contents = files) => computeVerityDigest(contents[name]).replace(/^../, 'repo/objects/$&/');

function userWithImage(context) {
  const user = fuseUser(context);
  new Forge(join(user.home, 'source')).commit('os', files);
  const start = 'as_user cfstore -q pull ./source os; as_user mkdir mnt';
  return { ...user, run: (script) => user.run(`${start}\n${script}`) };
}

test.for(['sha256', 'sha512'])(
  "a user's mount equals the kernel's, and runs programs (%s)",
  async (algorithm, context) => {
    needs(context, 'ostree', 'getfattr', 'setfacl', 'busybox');
    const [user, source, tree] = [fuseUser(context), ostreeRepository(), variedTree({ privileged: true })];
    writeTree({ 'bin/busybox': readFileSync('/bin/busybox'), secret: noise('secret', 500) }, tree);
    run(
      'sh',
      '-c',
      'cd "$0"; chmod 755 bin/busybox; chmod 0 secret; setfacl -m u:5:r bin/tool; setfattr -n trusted.a -v b bin/tool',
      tree,
    );
    source.commit('os', tree);
    run('cp', '-r', source.path, join(user.home, 'source'));
    writeFileSync(join(user.home, 'describe'), `cd "$1" && ${DESCRIBE_TREE}`);

    const { status, stdout, stderr } = await user.run(`
    as_user cfstore -q init --algorithm ${algorithm}; as_user cfstore -q pull ./source os; as_user mkdir fuse kernel
    as_user cfstore mount os fuse; cfstore -q mount os kernel
    as_user bash describe fuse >fuse.txt; bash describe kernel >kernel.txt
    as_user fuse/bin/busybox echo it runs
    as_user getfattr -m - fuse/bin/tool | xargs
    as_user bash -c 'test ! -x fuse/secret -a -x fuse/bin/tool -a ! -w fuse -a ! -e fuse/absent && ! touch fuse/new 2>/dev/null'
    as_user bash -c 'ls -a fuse/empty | xargs; stat -f -c %l fuse'`);
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    expect(stdout.split('\n')).toEqual([
      expect.stringMatching(/^mounted .* through FUSE/),
      'it runs',
      '# file: fuse/bin/tool system.posix_acl_access user.a user.z',
      '. ..',
      '255',
      '',
    ]);
    const [ours, kernel] = ['fuse.txt', 'kernel.txt'].map((name) => readFileSync(join(user.home, name), 'utf8'));
    expect(ours).toBe(kernel);
    expect(ours).toMatch(/security\.capability=0x01/);
  },
);

test('a missing or damaged object is EIO for that file alone, and a repair needs no new mount', async (context) => {
  const { stdout } = await userWithImage(context).run(`
    rm ${objectOf('gone')}; printf X | dd status=none conv=notrunc of=${objectOf('rotten')} bs=1 seek=899999
    as_user cfstore -q mount os mnt
    show() { for name; do echo "$name $(as_user cat mnt/$name 2>error | wc -c) $(grep -o 'Input/output error' error)"; done; }
    show gone rotten good later
    printf X | dd status=none conv=notrunc of=${objectOf('later')}; as_user dd status=none if=mnt/later iflag=nocache count=0
    show later
    as_user cfstore -q fsck --repair >/dev/null
    show gone rotten later`);
  expect(stdout.trim().split(/ ?\n/)).toEqual([
    'gone 0 Input/output error',
    'rotten 0 Input/output error',
    'good 5000',
    'later 5000',
    'later 0 Input/output error',
    'gone 5000',
    'rotten 900000',
    'later 5000',
  ]);
});

test('status shows it and gc spares it, until umount ends it and its server', async (context) => {
  const { status, stdout, stderr } = await userWithImage(context).run(`
    as_user mkdir -m 700 runtime; export XDG_RUNTIME_DIR=$PWD/runtime
    as_user cfstore -q mount os mnt; as_user cfstore -q mount --replace os mnt
    as_user cfstore status | grep mnt
    as_user cfstore -q untag os; as_user cfstore gc | sed -n 1p; as_user wc -c mnt/good
    as_user bash -c 'exec <mnt/good; ! cfstore umount mnt'
    as_user cfstore -q umount mnt
    while grep -qs "$PWD/mn[t]" /proc/[0-9]*/cmdline; do sleep 0.05; done
    as_user cfstore gc | sed -n 1p; ls mnt`);
  expect(status, stderr).toBe(0);
  expect(stderr).toMatch(/FUSE cannot switch in place\n.*busy.*--lazy/);
  expect(stdout).toMatch(/^\S+mnt +os .*FUSE\nremoved 0 commits.*\n5000 mnt\/good\nremoved 1 commit.*\n$/);
});

test('status reports a mount whose server was killed, gc spares it, and it can be mounted again or unmounted', async (context) => {
  const { status, stdout, stderr } = await userWithImage(context).run(`${KILL_SERVER}
    break_mount() { as_user ls mnt >/dev/null; kill_server mnt fusermount3; }
    as_user cfstore -q mount os mnt; break_mount
    as_user cfstore status | grep -o 'FUSE.*'; as_user cfstore --json status | grep -o '"dead": *[a-z]*' | tr -d ' '
    id=$(as_user cfstore rev-parse os); as_user cfstore -q untag os; as_user cfstore -q gc
    for replace in '' --replace; do as_user cfstore -q mount $replace $id mnt; as_user wc -c mnt/good; break_mount; done
    as_user cfstore -q umount mnt; grep -c "$PWD/mnt" /proc/mounts || true`);
  expect({ status, stdout }, stderr).toEqual({
    status: 0,
    stdout: 'FUSE, its server has gone; mount it again\n"dead":true\n5000 mnt/good\n5000 mnt/good\n0\n',
  });
});

test("a user's second mount is refused with --replace as the remedy", async (context) => {
  const script = 'as_user cfstore -q mount os mnt; as_user cfstore mount os mnt || as_user ls mnt/good';
  expect(await userWithImage(context).run(script)).toMatchObject({
    stdout: 'mnt/good\n',
    stderr: expect.stringMatching(/^[^\n]*already has an image.*Switch it with --replace\.\n$/),
  });
});

test("the mount is made in the caller's process group, which an automounter lets through, and served outside it", async (context) => {
  const { stdout, stderr } = await userWithImage(context).run(`mkdir spy; group() { cut -d' ' -f5 /proc/$1/stat; }
    printf '#!/bin/sh\\ncut -d" " -f5 /proc/$$/stat >%s/group; exec %s "$@"' $PWD $(command -v fusermount3) >spy/fusermount3
    chmod +x spy/*; PATH=$PWD/spy:$PATH cfstore -q mount --fuse os mnt
    group $$; cat group; group $(grep -ls "target.:.$PWD/mn[t]" /proc/[0-9]*/cmdline | cut -d/ -f3)`);
  const [caller, mounter, server] = stdout.split('\n');
  expect(server, stderr).toMatch(/^\d+$/);
  expect([mounter === caller, server === caller]).toEqual([true, false]);
});

test('what is lacking for FUSE is named, and so is checkout', async (context) => {
  const { stderr } = await userWithImage(context).run(`
    mkdir roots; ! as_user cfstore mount os roots
    ! as_user env PATH="\${PATH%%:*}" cfstore mount os mnt
    chmod 600 /dev/fuse; ! as_user cfstore mount os mnt
    mount -t tmpfs dev /dev; ! as_user cfstore mount os mnt`);
  expect(stderr.trim().split('\n')).toEqual(
    [
      /fusermount3 refused: .*access/,
      /there is no fusermount3. Install fuse3/,
      /may not open \/dev\/fuse/,
      /there is no \/dev\/fuse/,
    ].map((cause) => expect.stringMatching(new RegExp(`${cause.source}.*"cfstore checkout"`))),
  );
});

test('a switch to FUSE that cannot work leaves the mount that is there', async (context) => {
  const script = `cfstore -q mount os mnt
    cfstore mount --replace --fuse -o context=a:b:c os mnt || ls mnt/good
    mount --bind /dev/null $(command -v fusermount3); cfstore mount --replace --fuse os mnt || ls mnt/good`;
  expect(await userWithImage(context).run(script)).toMatchObject({
    stdout: 'mnt/good\nmnt/good\n',
    stderr: expect.stringMatching(/needs SELinux.*fusermount3/s),
  });
});

/** The largest file that the server reads whole. */
const SMALL = 128 * 1024;

test.for([SMALL, SMALL + 1])(
  'files of %i bytes that are read in their order are checked ahead, and no damage is served',
  async (size, context) => {
    const [user, names] = [fuseUser(context), [...'abcdefghi']];
    const contents = Object.fromEntries(names.map((name) => [name, noise(name, size)]));
    new Forge(join(user.home, 'source')).commit('os', contents);
    const { stdout } =
      await user.run(`as_user cfstore -q pull ./source os; as_user mkdir mnt; as_user cfstore -q mount os mnt
    show() { for name; do (as_user cat mnt/$name 2>/dev/null || true) | base64 -w0; echo .; done; }
    rm ${objectOf('d', contents)}; as_user ls mnt >/dev/null; show a b c d e f
    for object in ${objectOf('g', contents)} ${objectOf('h', contents)}; do printf X | dd status=none conv=notrunc of=$object; done; show g h i`);
    // A small file is served from the bytes that were checked. A large one is read again, and so checked again.
    const unreadable = size === SMALL ? ['d', 'h'] : ['d', 'g', 'h'];
    const shown = (name) => `${unreadable.includes(name) ? '' : contents[name].toString('base64')}.`;
    expect(stdout.trim().split('\n')).toEqual(names.map(shown));
  },
);

test('a small object that has grown or shrunk is EIO, and the file that was read before it stays right', async (context) => {
  const [user, names] = [fuseUser(context), ['good', 'grown', 'shrunk']];
  const contents = Object.fromEntries(names.map((name) => [name, noise(name, 20_000)]));
  new Forge(join(user.home, 'source')).commit('os', contents);
  const { stdout } =
    await user.run(`as_user cfstore -q pull ./source os; as_user mkdir mnt; as_user cfstore -q mount os mnt
    printf X >>${objectOf('grown', contents)}; truncate -s -1 ${objectOf('shrunk', contents)}
    page() { (as_user dd status=none iflag=direct bs=4096 count=1 if=mnt/$1 skip=$2 2>/dev/null || true) | base64 -w0; echo .; }
    page good 0; page grown 0; page good 1; page shrunk 0; page good 4`);
  const page = (index) => `${contents.good.subarray(4096 * index, 4096 * (index + 1)).toString('base64')}.`;
  expect(stdout.trim().split('\n')).toEqual([page(0), '.', page(1), '.', page(4)]);
});
