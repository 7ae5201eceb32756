/* A machine for the manual's examples: this one's /usr under the real systemd, with an /etc, a /var and a network of its own. */
import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ifPresent } from '../../src/errors.js';
import { DROP_OTHER_MOUNTS } from './mounts.js';
import { needs } from './needs.js';
import { writeTree } from './ostree.js';
import { ROOT, start, until } from './run.js';
import { directoryIn, scratch } from './scratch.js';

const VARIABLES = ['HOME=/root', 'CFSTORE_REPO=/var/lib/cfstore'];

/** cfstore is there as its packages install it: the command, the mount helper and the units. `user` is an `ordinaryUser`. */
export function systemdMachine(context, user) {
  needs(context, 'root', 'mount', 'systemd-nspawn', 'nsenter', 'unshare');
  const [base, helpers] = [dirname(user.home), scratch()];
  const root = writeTree({
    'etc/machine-id': `${'1'.repeat(32)}\n`,
    'etc/passwd': 'root:x:0:0::/root:/bin/sh\nmessagebus:x:100:100::/:/bin/false\nnobody:x:65534:65534::/:/bin/false\n',
    'etc/group': 'root:x:0:\nmessagebus:x:100:\nnogroup:x:65534:\n',
    'etc/fstab': '',
    'etc/os-release': 'ID=test\n',
  });
  for (const name of ['root', 'usr', 'var']) directoryIn(root, name);
  for (const name of ['bin', 'lib', 'lib64', 'sbin']) symlinkSync(`usr/${name}`, join(root, name));
  cpSync(`${ROOT}systemd`, join(root, 'etc/systemd/system'), { recursive: true });
  symlinkSync('/usr/local/bin/cfstore', join(helpers, 'mount.cfstore'));
  const options = [
    ...[
      '--quiet',
      '--register=no',
      '--keep-unit',
      '--private-network',
      '--console=pipe',
      `--machine=${basename(base)}`,
    ],
    ...[
      `--directory=${root}`,
      '--bind-ro=/usr',
      `--bind-ro=${base}:/usr/local`,
      `--overlay-ro=/usr/sbin:${helpers}:/usr/sbin`,
    ],
  ];

  let running = null;
  const init = () =>
    readFileSync(`/proc/${running.child.pid}/task/${running.child.pid}/children`, 'utf8').trim().split(' ').at(-1);
  const enter = (...command) => start('nsenter', ['--all', '--target', init(), ...command]).done;
  // As a unit, so that it is in one of the container's own cgroups.
  const bash = (script) => {
    writeTree({ 'var/script': script }, root);
    const settings = ['--working-directory=/root', ...VARIABLES.map((variable) => `--setenv=${variable}`)];
    return enter('systemd-run', '--quiet', '--wait', '--pipe', ...settings, 'bash', '-euo', 'pipefail', '/var/script');
  };
  const boot = async () => {
    const launch = `${DROP_OTHER_MOUNTS}\nexec systemd-nspawn "$@" --boot -- --unit=basic.target`;
    running = start('unshare', ['--mount', 'sh', '-c', launch, 'sh', ...options]);
    await until(async () => {
      if (running.child.exitCode !== null) throw new Error(`the container did not start: ${running.output.stderr}`);
      // Until systemd runs in it, the child is still in this machine's namespaces.
      const name = init() && ifPresent(() => readFileSync(`/proc/${init()}/comm`, 'utf8'));
      return name === 'systemd\n' && (await enter('systemctl', 'is-active', 'basic.target')).status === 0;
    });
  };
  const halt = () => {
    running?.child.kill();
    return running?.done;
  };
  onTestFinished(halt);
  return {
    async sh(script) {
      if (!running) await boot();
      if (script.trim() !== 'systemctl reboot') return bash(script);
      await halt();
      await boot();
      return { status: 0 };
    },
  };
}
