/* The real composefs-setup-root boots what prepare-boot makes. */
import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { SETUP_ROOT } from '../support/peers.js';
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
  needs(context, 'ostree', 'busybox', SETUP_ROOT);
  const [source, machine] = [ostreeRepository(), bootableMachine(context)];
  const release = (version) =>
    source.commit('os', tinySystem(`${version}\n`), `--add-metadata-string=version=${version}`);
  const first = release('one');
  await machine.install(`cfstore -q pull ${source.path} os; cfstore prepare-boot os`);

  const second = release('second');
  const update = `echo mine >/etc/edited; rm /etc/deleted; chmod 600 /etc/private; echo written >/var/log
    cfstore -q pull /run/guest/host${source.path} os; cfstore prepare-boot --release ${first} 2>&1 | cat
    argument=$(cfstore prepare-boot os); ${DESCRIBE}; echo $argument`;
  expect(await machine.boot(update)).toEqual([
    expect.stringMatching(/it is the booted one/),
    'one mine one written',
    'edited private version',
    '755 600',
    '/ os one fs-verity, its ref has moved on',
    'booted os one its ref has moved on',
    'prepared os second',
  ]);

  const rollBack = `${DESCRIBE}; echo later >/etc/added; cfstore -q rollback os; cfstore -q gc --keep 0; cfstore prepare-boot os`;
  expect((await machine.boot(rollBack)).slice(0, 3)).toEqual([
    'second mine one written',
    'edited private version',
    '755 600',
  ]);

  const cleanUp = `${DESCRIBE}; cfstore -q prepare-boot --release ${second}; cfstore -q untag os; cfstore gc | sed -n 1p
    ls /sysroot/state/deploy | wc -l; cfstore prepare-boot ${first}`;
  const last = await machine.boot(cleanUp);
  expect([...last.slice(0, 2), ...last.slice(-2)]).toEqual([
    'one mine one written',
    'added edited private version',
    expect.stringMatching(/^removed 1 commit/),
    '1',
  ]);
});
