/* Builds a release once, as the manual says, and installs and runs each of its files. */
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { listEntries, newMachine, systemFor } from '../boot/disk.js';
import { within as withinMemory } from '../support/cgroup.js';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { noise } from '../support/random.js';
import { MAIN, ROOT, run, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { nginxOver, serve, trustedKeys } from '../support/serve.js';
import {
  cloneInto,
  documented,
  expectMainJob,
  expectSignedPulls,
  newProject,
  nodeProgram,
  SLOW,
  succeed,
  toolchain,
} from './as-a-user.js';
import { chrootOf, debianRoot, within } from './roots.js';

const { version, dependencies } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));
const clone = mkdtempSync(join(tmpdir(), 'cfstore-test-'));
const RELEASE = join(clone, 'release');
const [TARBALL, X64, ARM64] = [`cfstore-${version}.tgz`, 'cfstore-linux-x64', 'cfstore-linux-arm64'].map((name) =>
  join(RELEASE, name),
);
const debFor = (arch) => join(RELEASE, `cfstore_${version}_${arch}.deb`);
const rpmFor = (machine) => join(RELEASE, `cfstore-${version}-1.${machine}.rpm`);
const UNITS = readdirSync(`${ROOT}systemd`).map((name) => `/usr/lib/systemd/system/${name}`);

/** In a clone that only its owner can read, as a umask of 077 makes it. */
function buildRelease() {
  run('chmod', '-R', 'go=', cloneInto(clone));
  return succeed(documented('npm run package'), { cwd: clone });
}

let built: Promise<string> | undefined;
beforeEach(async (context) => {
  if (process.arch !== 'x64') context.skip('the release is tested on x86-64');
  needs(context, 'git', 'aarch64-linux-gnu-gcc', 'qemu-aarch64-static', 'dpkg-deb', 'rpmbuild');
  built ??= buildRelease();
  await built;
}, SLOW.timeout);
afterAll(() => rmSync(clone, { recursive: true }));

const underQemu = (context) => ['qemu-aarch64-static', '-L', debianRoot(context, 'arm64')];

/** The highest version of each library's symbols that a program or library needs. */
function symbolVersions(path) {
  const versions = run('readelf', '--version-info', path).match(/(?<=Name: )\S+/g);
  versions.sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
  return Object.fromEntries(versions.map((name) => /^([A-Z]+)_(.*)/.exec(name).slice(1)));
}

const librariesOf = (path) => run('readelf', '--dynamic', path).match(/(?<=Shared library: \[)(?!ld-linux)[^\]]+/g);

test('the checksum file has every other file', async () => {
  const others = readdirSync(RELEASE).filter((name) => name !== 'SHA256SUMS');
  expect(others).toHaveLength(7);
  expect(await succeed(documented('sha256sum'), { cwd: RELEASE })).toBe(others.map((name) => `${name}: OK\n`).join(''));
});

test('everyone can read what the packages hold', () => {
  const listings = [
    run('tar', '-tvf', TARBALL),
    run('dpkg-deb', '--contents', debFor('amd64')),
    run('rpm', '--dbpath', scratch(), '-qlvp', rpmFor('x86_64')),
  ];
  const lines = listings.flatMap((listing) => listing.split('\n'));
  expect(lines.filter((line) => !/^(-rw-r--r--|[-d]rwxr-xr-x|lrwxrwxrwx) /.test(line))).toEqual([]);
});

/** Each form holds the initramfs's program for both machines, and takes the one that the image's init is for. */
async function expectDeploysForBoth(command) {
  for (const machine of [62, 183]) {
    const { repository, partition, release } = await newMachine();
    await release(systemFor(machine));
    await succeed([...command, '--repo', repository.path, 'deploy', 'os', '--boot', partition]);
    const initrd = gunzipSync(readFileSync(join(partition, listEntries(partition)[0].files[2])));
    expect(initrd[initrd.indexOf('\x7fELF') + 18]).toBe(machine);
  }
}

describe('the npm tarball', SLOW, () => {
  async function installed(options = {}) {
    const project = newProject();
    cpSync(TARBALL, join(project, `cfstore-${version}.tgz`));
    await succeed(documented('npm install ./'), { cwd: project, ...options });
    return project;
  }
  const commandIn = (project) => `${project}/node_modules/cfstore/dist/bin/cfstore.cjs`;

  test('has only what it needs', () => {
    const usual = /^package\/(dist\/.*\.(c?js|d\.ts)|(native-shims|setup-root)\/\w+\.[ch]|systemd\/.*)$|\/$/;
    expect(
      run('tar', '-tf', TARBALL)
        .split('\n')
        .filter((path) => !usual.test(path))
        .sort(),
    ).toEqual(
      [
        'LICENSE',
        'README.md',
        'dist/cfstore.1',
        'native-shims/build.sh',
        'native-shims/build/shims-arm64.node',
        'native-shims/build/shims-x64.node',
        'package.json',
        'setup-root/build.sh',
        'setup-root/build/setup-root-arm64',
        'setup-root/build/setup-root-x64',
      ].map((path) => `package/${path}`),
    );
  });

  test.each(['x64', 'arm64'])("has an addon for %s that needs only RHEL 9's glibc", (arch) => {
    const addon = `package/native-shims/build/shims-${arch}.node`;
    const folder = scratch();
    run('tar', '-xf', TARBALL, '-C', folder, addon);
    expect(librariesOf(join(folder, addon))).toEqual(['libc.so.6']);
    expect(symbolVersions(join(folder, addon))).toEqual({ GLIBC: '2.34' });
  });

  test.each([
    { node: 20, npm: 10, scripts: 'ignored' },
    { node: 22, npm: 11, scripts: 'as by default' },
    { node: 24, npm: 12, scripts: 'ignored' },
    { node: 26, npm: 12, scripts: 'as by default' },
  ])('runs under Node $node and npm $npm, with scripts $scripts and no compiler', async ({ scripts, ...versions }) => {
    const env = { PATH: toolchain(versions), npm_config_ignore_scripts: String(scripts === 'ignored') };
    const project = await installed({ env });
    expect(readFileSync(join(project, 'package-lock.json'), 'utf8')).not.toContain('hasInstallScript');
    await expectMainJob(project, { env });
    await expectSignedPulls([`${project}/node_modules/.bin/cfstore`], { env });
  });

  test("runs under Debian's own Node", async (context) => {
    const root = chrootOf(context, 'node');
    run('cp', '-a', await installed(), join(root, 'project'));
    await expectSignedPulls([...within(root), '/usr/bin/node', commandIn('/project')], { root, inside: '/' });
  });

  test('runs under Node 20 on arm64', async (context) => {
    await expectSignedPulls([...underQemu(context), nodeProgram(20, 'arm64'), commandIn(await installed())]);
  });

  test('deploys for x86-64 and for arm64', async () =>
    expectDeploysForBoth([process.execPath, commandIn(await installed())]));

  test('has all that compiling the addon takes', async () => {
    const project = await installed();
    rmSync(join(project, 'node_modules/cfstore/native-shims/build'), { recursive: true });
    await succeed(documented('build.sh'), { cwd: project });
    await expectMainJob(project);
  });

  test("installs the command in a user's home", async () => {
    const [home, cache] = [scratch(), run('npm', 'config', 'get', 'cache')];
    const env = {
      HOME: home,
      npm_config_cache: cache,
      npm_config_userconfig: run('npm', 'config', 'get', 'userconfig'),
    };
    await succeed(documented('--global'), { cwd: RELEASE, env });
    expect(await succeed([`${home}/.local/bin/cfstore`, '--version'])).toBe(`${version}\n`);
  });
});

describe('the single file', SLOW, () => {
  test.each([X64, ARM64])('needs only glibc and libstdc++, as RHEL 9 has them (%#)', (path) => {
    expect(librariesOf(path).filter((name) => !/^lib(c|dl|m|pthread|stdc\+\+|gcc_s)\.so/.test(name))).toEqual([]);
    expect(symbolVersions(path)).toMatchObject({ GLIBC: '2.28', GLIBCXX: '3.4.21' });
  });

  test('pulls by objects and by delta', () => expectSignedPulls([X64]));

  test('pulls a file that is larger than its cgroup, over HTTP/2', async (context) => {
    needs(context, 'root', 'nginx');
    const forge = new Forge();
    const commit = forge.commit('os', { ...someFiles('a', 2000), large: noise('large', 100 * 2 ** 20) });
    const { url } = await nginxOver('HTTP/2', forge.path);
    const command = [X64, '--repo', join(scratch(), 'repo'), 'pull', '--no-verify', url, 'os'];
    const result = await withinMemory(64, command, ([program, ...args]) => start(program, args).done);
    expect(result).toMatchObject({ status: 0, stdout: expect.stringContaining(commit.slice(0, 12)) });
  });

  test('for arm64 does the same under QEMU, with equal digests', (context) =>
    expectSignedPulls([...underQemu(context), ARM64]));

  test("for arm64 pulls the demo to the image that this machine's build gives", async (context) => {
    const { url } = await serve(`${ROOT}testdata/demo/repo`);
    const imageBy = async (...command) => {
      const cfstore = [...command, '--repo', join(scratch(), 'repo')];
      await succeed([...cfstore, 'pull', '--no-verify', url, 'demo/base', 'demo/devel']);
      return succeed([...cfstore, 'image', 'demo/devel']);
    };
    expect(await imageBy(...underQemu(context), ARM64)).toBe(await imageBy(process.execPath, MAIN));
  });

  test('deploys for x86-64 and for arm64', () => expectDeploysForBoth([X64]));

  test('has the packages that are loaded late: for metalinks, SOCKS and publishing', async (context) => {
    needs(context, 'nginx', 'openssl');
    const [forge, site, repository] = [new Forge(), scratch(), join(scratch(), 'repo')];
    forge.commit('os', someFiles('f', 15));
    const cfstore = (...args) => start(X64, ['--repo', repository, '-q', ...args]).done;
    const { url } = await nginxOver('HTTP/2', forge.path);
    expect(
      await cfstore('pull', '--no-verify', '--no-http2', '--concurrency=4', '--ca-file', trustedKeys().cert, url, 'os'),
    ).toMatchObject({ status: 0, stderr: '' });
    expect(await cfstore('publish', site, 'os')).toMatchObject({ status: 0 });

    const server = await serve(site);
    const summary = readFileSync(join(site, 'summary'));
    const hash = run('sha256sum', join(site, 'summary')).slice(0, 64);
    writeFileSync(
      join(site, 'metalink'),
      `<metalink version="3.0"><files><file name="summary"><size>${summary.length}</size>
        <verification><hash type="sha256">${hash}</hash></verification>
        <resources><url protocol="http">${server.url}/summary</url></resources></file></files></metalink>`,
    );
    expect(await cfstore('pull', '--no-verify', `metalink=${server.url}/metalink`, 'os')).toMatchObject({ status: 0 });
    // A web server is no SOCKS proxy, and it takes the handshake to find that out.
    const proxy = `--proxy=socks5://127.0.0.1:${server.port}`;
    expect((await cfstore('pull', '--no-verify', '--retries=0', proxy, url, 'os')).stderr).toMatch(/Socks5/i);
  });

  test('gives the licence of Node and of each package that it holds', async () => {
    const text = await succeed([X64, '--licenses']);
    // That one is the library's alone.
    const held = Object.keys(dependencies).filter((name) => name !== '@noble/hashes');
    for (const folder of [
      ROOT,
      join(nodeProgram(24), '../..'),
      ...[...held, 'ip-address'].map((name) => `${ROOT}node_modules/${name}`),
    ])
      expect(text.includes(readFileSync(join(folder, 'LICENSE'), 'utf8').trim()), folder).toBe(true);
  });

  test.each(['<&-', '>&- 2>&-'])('loads its addon when started with %s', async (closing) => {
    const repository = scratch();
    await succeed(['sh', '-c', `"$0" --repo "$1" init ${closing}`, X64, repository]);
    expect(readdirSync(repository)).toContain('meta.json');
  });

  test('works where all but its repository is read-only, and says so if /proc is missing', async (context) => {
    const root = chrootOf(context, 'bare');
    cpSync(X64, join(root, 'cfstore-linux-x64'));
    await succeed([...within(root), ...documented('/usr/local/bin')]);
    run('mount', '-t', 'tmpfs', 'tmpfs', join(root, 'srv'));
    run('mount', '-o', 'remount,bind,ro', root);
    await expectSignedPulls([...within(root), 'cfstore'], { root: join(root, 'srv'), inside: '/srv' });
    expect(await succeed([...within(root), 'mount.cfstore', '--help'])).toMatch(/^Usage: mount\.cfstore /);

    run('umount', join(root, 'proc'));
    const [program, ...args] = [...within(root), 'cfstore', '--repo=/srv/new', 'init'];
    expect(await start(program, args).done).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/\/proc mounted/),
    });
  });
});

describe('the system packages', SLOW, () => {
  const COMMON = [
    '/usr/bin/cfstore',
    '/usr/sbin/mount.cfstore',
    '/usr/share/bash-completion/completions/cfstore',
    '/usr/share/doc/cfstore/changelog.gz',
    '/usr/share/fish/vendor_completions.d/cfstore.fish',
    '/usr/share/man/man1/cfstore.1.gz',
    ...UNITS,
  ];
  const filesIn = (root) => run('find', `${root}/usr`, '!', '-type', 'd', '-printf', '/usr/%P\n').split('\n').sort();

  test('in a bare Debian, the .deb installs, and pulls, mounts and collects the demo', async (context) => {
    const root = chrootOf(context, 'bare');
    const sh = (script) => succeed([...within(root), 'sh', '-ec', script]);
    expect(await sh('for program in node nodejs cc gcc; do command -v $program || true; done')).toBe('');
    for (const arch of ['amd64', 'arm64']) run('cp', debFor(arch), root);
    await succeed([...within(root), ...documented('apt-get install')]);
    expect(await sh('dpkg --verify cfstore')).toBe('');

    const { url } = await serve(`${ROOT}testdata/demo/repo`);
    await sh(`cfstore pull --no-verify ${url} demo/base`);
    expect(await sh(`cfstore pull --no-verify ${url} demo/devel`)).toMatch(/4 files fetched .* 13 reused/);
    const ways = { 'cfstore mount': 'overlay', 'mount -t cfstore': 'overlay', 'cfstore mount --fuse': 'fuse.cfstore' };
    for (const [mount, type] of Object.entries(ways)) {
      await sh(`${mount} demo/devel /mnt`);
      const seen = await sh('findmnt -no FSTYPE /mnt; cat /mnt/etc/os-release').finally(() =>
        sh('cfstore umount /mnt'),
      );
      expect(seen).toBe(`${type}\nNAME="Demo devel"\n`);
    }

    const objects = async () => Number(await sh('find "$HOME/.var/lib/composefs/objects" -type f | wc -l'));
    const before = await objects();
    await sh('cfstore untag demo/devel; cfstore gc; cfstore fsck');
    expect(await objects()).toBeLessThanOrEqual(before - 4);
    expect(await sh('cfstore cat demo/base /etc/os-release')).toMatch(/Demo base/);
    await sh('dpkg --purge cfstore; test ! -e /usr/bin/cfstore');
  });

  test.each([
    ['amd64', X64],
    ['arm64', ARM64],
  ])('the .deb for %s has the single file, and the rest in the usual places', (arch, singleFile) => {
    const root = scratch();
    run('dpkg-deb', '--extract', debFor(arch), root);
    const own = ['/usr/share/doc/cfstore/copyright', '/usr/share/zsh/vendor-completions/_cfstore'];
    expect(filesIn(root)).toEqual([...COMMON, ...own].sort());
    run('cmp', singleFile, `${root}/usr/sbin/mount.cfstore`);
    expect(run('dpkg-deb', '--field', debFor(arch), 'Architecture')).toBe(arch);
  });

  test.for([
    ['x86_64', X64],
    ['aarch64', ARM64],
  ])(
    'rpm installs the package for %s into a root of its own, and removes it',
    async ([machine, singleFile], context) => {
      needs(context, 'root', 'rpm');
      const root = scratch();
      const rpm = (...args) => start('rpm', ['--root', root, '--dbpath=/var/lib/rpm', ...args]).done;
      const install = ['--install', '--ignorearch', rpmFor(machine)];
      expect((await rpm(...install)).stderr.match(/\S+(?= is needed)/g)).toEqual([
        'libc.so.6(GLIBC_2.34)(64bit)',
        'libgcc_s.so.1()(64bit)',
        'liblzma.so.5()(64bit)',
        'libstdc++.so.6()(64bit)',
      ]);
      expect(await rpm(...install, '--nodeps')).toMatchObject({ status: 0 });
      expect(await rpm('--verify', '--nodeps', `cfstore.${machine}`)).toMatchObject({ status: 0, stdout: '' });
      const own = ['/usr/share/licenses/cfstore/LICENSES', '/usr/share/zsh/site-functions/_cfstore'];
      expect(filesIn(root)).toEqual([...COMMON, ...own].sort());
      run('cmp', singleFile, `${root}/usr/sbin/mount.cfstore`);
      expect(await rpm('--erase', 'cfstore')).toMatchObject({ status: 0 });
      expect(filesIn(root)).toEqual(['']);
    },
  );
});
