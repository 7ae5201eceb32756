/* What the test command does to a contributor's machine, and what the hosted workflow runs. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DROP_OTHER_MOUNTS } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { writeTree } from '../support/ostree.js';
import { ROOT, run, start } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test.for([
  ['n', false],
  ['', false],
  ['y', true],
])(
  'at a terminal it says what it will install, and goes on only if the answer %j says so',
  async ([answer, goesOn], context) => {
    needs(context, 'script', 'dpkg-query');
    const clone = writeTree({ 'packaging/setup.sh': 'touch installed; exit 9' });
    run(
      'sh',
      '-c',
      'cd "$0" && cp --parents test/verify.sh test/support/install-peers.sh packaging/install-tools.sh "$1"',
      ROOT,
      clone,
    );
    run('sed', '-i', 's/(acl /(no-such-package /', `${clone}/test/verify.sh`);
    const env = { ...process.env, CI: '', XDG_CACHE_HOME: scratch() };
    const child = spawn('script', ['-qec', 'bash test/verify.sh', '/dev/null'], { cwd: clone, env });
    let shown = '';
    child.stdout.on('data', (text) => {
      shown += text;
      if (shown.endsWith('[y/N] ')) child.stdin.write(`${answer}\n`);
    });
    expect([(await once(child, 'close'))[0], existsSync(`${clone}/installed`)]).toEqual([goesOn ? 9 : 1, goesOn]);
    expect(shown).toMatch(/node_modules.*Debian packages: no-such-package.*2 GB.*Go on/s);
  },
);

test('while packages are installed, Debian refuses to start a service, and afterwards it is as before', async (context) => {
  needs(context, 'mount', 'unshare', 'dpkg-query', 'invoke-rc.d');
  const tools = writeTree({
    'apt-get': '#!/bin/sh\n[ $1 = update ] || { /usr/sbin/policy-rc.d any start; echo "answer $?" >&2; }\n',
  });
  run('chmod', '+x', `${tools}/apt-get`);
  const script = `${DROP_OTHER_MOUNTS}; cd ${scratch()}; mkdir upper work
    mount -t overlay -o lowerdir=/usr/sbin,upperdir=upper,workdir=work sbin /usr/sbin; rm -f /usr/sbin/policy-rc.d
    PATH=${tools}:$PATH bash ${ROOT}test/support/install-peers.sh no-such-package; test ! -e /usr/sbin/policy-rc.d`;
  expect(await start('unshare', ['-m', 'bash', '-ec', script]).done).toMatchObject({
    status: 0,
    stderr: 'answer 101\n',
  });
});

test('the hosted workflow, .ci/run and CONTRIBUTING.md agree on what CI runs', () => {
  const read = (path) => readFileSync(ROOT + path, 'utf8');
  const commandsIn = (text) => [...new Set(text.match(/(?<=npm run )(verify|test:\w+)/g))].sort();
  const documented = commandsIn(
    read('CONTRIBUTING.md')
      .match(/^\|.*CI runs.*/gm)
      .join(),
  );
  expect(documented).toContain('verify');
  expect([commandsIn(read('.ci/run')), commandsIn(read('.github/workflows/ci.yml'))]).toEqual([documented, documented]);
});
