/* The real composefs-setup-root boots what prepare-boot makes. */
import { generateKeyPairSync } from 'node:crypto';
import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { publish } from '../../src/index.js';
import { documentedScript } from '../support/manual.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { SETUP_ROOT } from '../support/peers.js';
import { publisher } from '../support/publisher.js';
import { bootableMachine } from '../support/vm.js';

function tinySystem(version) {
  const tree = writeTree({
    'bin/busybox': readFileSync('/bin/busybox'),
    'sbin/init': '#!/bin/busybox sh\nexec /run/guest/main\n',
    'etc/version': version,
    'etc/edited': `edited in ${version}`,
    'etc/deleted': 'here',
    'etc/private': `private in ${version}`.padEnd(100 * version.length),
    'var/first': version,
  });
  for (const name of ['bin/busybox', 'sbin/init']) chmodSync(join(tree, name), 0o755);
  for (const name of ['dev', 'proc', 'run', 'sys', 'sysroot']) mkdirSync(join(tree, name));
  return tree;
}

const DESCRIBE = `cat /etc/version /etc/edited /var/first /var/log | xargs; ls /etc | xargs; stat -c %a /etc /etc/private | xargs
  cfstore status | grep -E '^(booted|prepared|/) ' | sed -E 's/ +[0-9a-f]{12}[^ ]*//; s/ +/ /g'`;

test('a sealed system boots, updates itself, keeps /etc and /var, and rolls back', {
  timeout: 900_000,
}, async (context) => {
  needs(context, 'busybox', SETUP_ROOT);
  const [site, machine] = [await publisher(), bootableMachine(context)];
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const ed25519Sign = [privateKey.export({ type: 'pkcs8', format: 'pem' })];
  const release = async (version) => {
    const { commit } = await site.commit('os/base', tinySystem(`${version}\n`), { metadata: [['version', version]] });
    await publish(site.repository, site.dest, ['os/base'], { ed25519Sign });
    return commit;
  };
  // Runs a step of the manual. Its last line is the kernel argument.
  const step = (text, values) =>
    `output=$(set -e; exec 2>&1; ${documentedScript('prepare-boot', text, values)}) || { echo "$output"; exit 1; }
    last=$(echo "$output" | tail -1)`;
  const first = await release('one');
  const keys = writeTree({ 'public.pem': publicKey.export({ type: 'spki', format: 'pem' }) });
  await machine.install(
    `cd ${keys}; ${step('cfstore init', { 'https://example.org/repo': `/run/guest/host${site.dest}` })}; echo $last`,
  );

  const second = await release('second');
  const update = `echo mine >/etc/edited; rm /etc/deleted; chmod 600 /etc/private; echo written >/var/log
    cfstore prepare-boot --release ${first} 2>&1 | cat; ${step('pull fleet\n')}
    echo "$output" | grep 'stays as it was changed here' | cut -d'"' -f2 | xargs; ${DESCRIBE}; echo $last`;
  expect(await machine.boot(update)).toEqual([
    expect.stringMatching(/it is the booted one/),
    '/etc/edited /etc/private',
    'one mine one written',
    'edited private version',
    '755 600',
    '/ fleet:os/base one fs-verity, its ref has moved on',
    'booted fleet:os/base one its ref has moved on',
    'prepared fleet:os/base second',
  ]);

  const rollBack = `${DESCRIBE}; echo later >/etc/added; ${step('rollback')}
    cfstore -q gc --keep 0; echo $last`;
  expect((await machine.boot(rollBack)).slice(0, 3)).toEqual([
    'second mine one written',
    'edited private version',
    '755 600',
  ]);

  const cleanUp = `${DESCRIBE}; cfstore -q untag fleet:os/base; ${step('--release', { '4cfe0fd7': second.slice(0, 8) })}
    echo "$output" | grep ^removed; ls /sysroot/state/deploy | wc -l; cfstore prepare-boot ${first}`;
  const last = await machine.boot(cleanUp);
  expect([...last.slice(0, 2), ...last.slice(-2)]).toEqual([
    'one mine one written',
    'added edited private version',
    expect.stringMatching(/^removed 1 commit/),
    '1',
  ]);
});
