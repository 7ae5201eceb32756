/* Real `flatpak`, kept inside a scratch folder and away from any bus. */
import { join } from 'node:path';
import { expect } from 'vitest';
import { writeTree } from '../support/ostree.js';
import { start } from '../support/run.js';
import { directoryIn, scratch } from '../support/scratch.js';

export function flatpakUser() {
  const home = scratch();
  const env = {
    PATH: process.env.PATH,
    HOME: home,
    XDG_RUNTIME_DIR: home,
    FLATPAK_USER_DIR: join(home, 'flatpak'),
    FLATPAK_SYSTEM_DIR: join(home, 'system'),
    FLATPAK_SYSTEM_CACHE_DIR: join(home, 'system-cache'),
    DBUS_SESSION_BUS_ADDRESS: 'disabled:',
    DBUS_SYSTEM_BUS_ADDRESS: 'disabled:',
  };
  const flatpak = async (...args) => {
    const { status, stdout, stderr } = await start('flatpak', args, { env }).done;
    expect(status, `flatpak ${args.join(' ')}: ${stderr}`).toBe(0);
    return stdout;
  };
  /** Commits a runtime with these files under `/usr`, and returns its ref. */
  const exportRuntime = async (
    repository,
    name,
    files,
    { architecture = 'x86_64', branch = 'stable', more = '', flags = [] } = {},
  ) => {
    const build = writeTree({ metadata: `[Runtime]\nname=${name}\n${more}` });
    writeTree(files, directoryIn(build, 'usr'));
    directoryIn(build, 'files');
    const fixed = ['--runtime', '--disable-fsync', '--no-update-summary', `--arch=${architecture}`];
    await flatpak('build-export', ...fixed, ...flags, repository, build, branch);
    return `runtime/${name}/${architecture}/${branch}`;
  };
  return { installation: env.FLATPAK_USER_DIR, flatpak, exportRuntime };
}
