/* A real Debian system, booted under QEMU and mounted through FUSE. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { setUpCorpus } from '../../bench/setup.js';
import { DESCRIBE_TREE, fuseUser } from '../support/fuse.js';
import { needs } from '../support/needs.js';
import { SETUP_ROOT } from '../support/peers.js';
import { serve } from '../support/serve.js';
import { bootableMachine } from '../support/vm.js';

const { corpus, commits } = setUpCorpus();

test('v1 boots to multi-user.target from a sealed repository, then v2, and after a rollback v1', {
  timeout: 3_600_000,
}, async (context) => {
  needs(context, SETUP_ROOT);
  const machine = bootableMachine(context);
  const describe = `systemctl is-active multi-user.target; grep -o verity=require /proc/mounts
    test -e /usr/bin/git && echo v2 || echo v1; cat /etc/motd /var/boots | xargs; echo boot >>/var/boots`;
  const prepare = 'cfstore prepare-boot os/base 2>/dev/null';
  await machine.install(`export CFSTORE_REPO=/mnt/composefs; cfstore -q init --verity require
    cfstore -q pull ${corpus} os/base@${commits.v1}; ${prepare}`);
  const update = `echo mine >/etc/motd; : >/var/boots; ${describe}; cfstore -q pull /run/guest/host${corpus} os/base; ${prepare}`;
  expect(await machine.boot(update)).toEqual(['active', 'verity=require', 'v1', 'mine']);
  expect(await machine.boot(`${describe}; cfstore -q rollback os/base; ${prepare}`)).toEqual([
    'active',
    'verity=require',
    'v2',
    'mine boot',
  ]);
  expect(await machine.boot(`${describe}; ${prepare}`)).toEqual(['active', 'verity=require', 'v1', 'mine boot boot']);
});

test("an ordinary user's FUSE mount equals the kernel's", { timeout: 900_000 }, async (context) => {
  const user = fuseUser(context);
  writeFileSync(join(user.home, 'describe'), `cd "$1" && ${DESCRIBE_TREE}`);
  const script = `as_user cfstore -q pull --no-verify ${(await serve(corpus)).url} os/base; as_user mkdir fuse kernel
    as_user cfstore -q mount os/base fuse; cfstore -q mount os/base kernel
    as_user bash describe fuse >fuse.txt; bash describe kernel >kernel.txt; as_user fuse/usr/bin/echo it runs`;
  expect(await user.run(script)).toMatchObject({ status: 0, stdout: 'it runs\n', stderr: '' });
  const [ours, kernel] = ['fuse.txt', 'kernel.txt'].map((name) => readFileSync(join(user.home, name), 'utf8'));
  expect(ours).toBe(kernel);
  expect(ours.split('\n').length).toBeGreaterThan(30_000);
});
