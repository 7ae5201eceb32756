/* An ordinary user with cfstore on the path, in a directory of their own. */
import { copyFileSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ADDON } from './addon.js';
import { ROOT, run, start } from './run.js';
import { directoryIn, scratch } from './scratch.js';

const NOBODY = 65_534;

/** Copies the build and its dependencies, since the checkout may be where only root can look. */
function installInto(modules) {
  const { packages } = JSON.parse(readFileSync(`${ROOT}package-lock.json`, 'utf8'));
  const dependencies = Object.keys(packages).filter((path) => path && !packages[path].dev);
  for (const path of ['package.json', 'dist', 'systemd', 'setup-root/build', ADDON, ...dependencies]) {
    const copy = join(modules, 'cfstore', path);
    mkdirSync(dirname(copy), { recursive: true });
    run('cp', '-rT', ROOT + path, copy);
  }
}

/** If the tests run as root, this is `nobody`. `home` has a copy of `testdata/demo`. */
export function ordinaryUser(variables = {}) {
  const base = scratch();
  const [home, bin] = [directoryIn(base, 'home'), directoryIn(base, 'bin')];
  installInto(join(base, 'node_modules'));
  symlinkSync('../node_modules/cfstore/dist/bin/cfstore.cjs', join(bin, 'cfstore'));
  copyFileSync(process.execPath, join(bin, 'node'));
  run('cp', '-r', `${ROOT}testdata/demo`, directoryIn(home, 'testdata'));
  run('chmod', '-R', 'a+rX', base);

  const identity = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  const env = {
    PATH: `${bin}:/usr/bin:/bin:/usr/sbin:/sbin`,
    HOME: home,
    CFSTORE_REPO: join(home, 'repo'),
    CFSTORE_RESERVE: '0',
    CFSTORE_OSTREE_DIRS: '/nonexistent',
    ...variables,
  };
  const bash = (script, options) =>
    start('bash', ['--norc', '-euo', 'pipefail', '-c', script], { cwd: home, env, ...options }).done;
  return {
    home,
    uid: identity.uid ?? process.getuid(),
    /** Runs a script. Whatever the test has put in `home` becomes the user's first. */
    sh(script) {
      if (identity.uid) run('chown', '-hR', `${NOBODY}:${NOBODY}`, home);
      return bash(script, identity);
    },
    /** Not in a mount namespace of its own, whose copies would keep the mounts of other tests alive. */
    asRoot(script) {
      onTestFinished(() => {
        const mounts = run('findmnt', '--list', '--noheadings', '--output', 'TARGET').split('\n');
        for (const path of mounts.reverse()) if (path.startsWith(`${home}/`)) run('umount', '--lazy', path);
      });
      return bash(script);
    },
  };
}
