import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Forge, someFiles } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ROOT, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { ordinaryUser } from '../support/user.js';

const UNITS = `${ROOT}systemd`;

test.for(['--system', '--user'])(
  'systemd-analyze %s verify has nothing to say about the units',
  async (scope, context) => {
    needs(context, 'systemd-analyze');
    const units = readdirSync(UNITS).map((name) => join(UNITS, name.replace('@', '@fleet')));
    expect(units.length).toBe(8);
    const env = { ...process.env, XDG_RUNTIME_DIR: scratch() };
    const { status, stdout, stderr } = await start('systemd-analyze', [scope, '--man=no', 'verify', ...units], { env })
      .done;
    // It also reports on this machine's own units.
    const complaints = (stdout + stderr).split('\n').filter((line) => line.includes('cfstore'));
    expect({ status, complaints }).toEqual({ status: 0, complaints: [] });
  },
);

test("the units' commands update a remote's refs and collect the garbage", async () => {
  const [forge, user] = [new Forge(), ordinaryUser()];
  const commandOf = (unit) =>
    /^ExecStart=(.*)/m.exec(readFileSync(join(UNITS, unit), 'utf8'))[1].replace('%i', 'my-fleet');
  forge.commit('os', someFiles('a', 2));
  await user.sh(`cfstore remote add my-fleet --no-verify ${(await serve(forge.path)).url}; cfstore pull my-fleet os`);
  for (const timestamp of [2n, 3n]) {
    const commit = forge.commit('os', someFiles(`v${timestamp}`, 2), { timestamp });
    expect(await user.sh(commandOf('cfstore-update@.service'))).toMatchObject({
      status: 0,
      stderr: '',
      stdout: expect.stringContaining(commit.slice(0, 12)),
    });
  }
  expect(JSON.parse((await user.sh('cfstore --json pull my-fleet')).stdout).changed).toBe(false);
  expect(await user.sh(commandOf('cfstore-gc.service'))).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^removed 1 commit/),
  });
});

test('an ordinary user can do all but mount by the kernel, which says what it needs', async () => {
  const [forge, user] = [new Forge(), ordinaryUser()];
  const setuid = forge.file('x'.repeat(99), { mode: 0o104755, xattrs: [{ name: 'trusted.a', value: 'b' }] });
  const root = forge.dirtree([
    ['shadow', forge.file('y'.repeat(99), { mode: 0o100000 })],
    ['su', setuid],
  ]);
  const parent = forge.commit('os', someFiles('a', 2));
  const commit = forge.commit(null, root, { parent, timestamp: 2n });
  const { url } = await serve(forge.path);
  const lines = [
    'init',
    `remote add fleet ${url} --no-verify`,
    'remote list',
    'remote show fleet',
    'pull fleet os',
    `pull fleet os@${commit}`,
    'pull testdata/demo/repo demo/base',
    'remote refs testdata/demo/repo',
    'delta list testdata/demo/repo',
    'refs',
    'status',
    'rev-parse os',
    'tag os t',
    'untag t',
    'show os',
    'log os',
    'history os',
    'ls -lRX os',
    'cat os shadow',
    'diff os',
    'checkout os out',
    'commit testdata/demo --ref mine',
    'publish site mine',
    'delta generate --to mine -o mine.delta',
    'image os -o os.cfs',
    'dump os',
    'du',
    `why ${setuid}`,
    'cache stats',
    `cache lookup ${setuid}`,
    'cache update',
    'cache compact',
    'fsck',
    'fsck --repair',
    'rollback os',
    'gc --keep 0',
    'remote remove fleet',
    'completion bash',
    'man',
  ];
  for (const line of lines) {
    const { status, stdout, stderr } = await user.sh(`cfstore --json ${line}`);
    expect(status, `${line}: ${stderr}`).toBe(0);
    expect(Object.keys(JSON.parse(stdout)).length, line).toBeGreaterThan(0);
    if (line.startsWith('checkout'))
      expect(lstatSync(join(user.home, 'out/su'))).toMatchObject({ uid: user.uid, mode: 0o100755 });
  }
  expect(await user.sh('cfstore dump os | cfstore mkimage --from-dump - -o again.cfs')).toMatchObject({ status: 0 });
  expect(await user.sh('mkdir mnt; cfstore mount --no-fuse os mnt')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/CAP_SYS_ADMIN.*Run it as root/),
  });
});
