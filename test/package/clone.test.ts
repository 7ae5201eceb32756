/* What the README and the manual say to do with a clone, under each major version of npm. */
import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { cloneInto, documented, expectMainJob, newProject, SLOW, succeed, toolchain } from './as-a-user.js';

describe.each([
  { npm: 10, node: 20 },
  { npm: 11, node: 22 },
  { npm: 12, node: 24 },
])('under npm $npm and Node $node', (versions) => {
  test("the README's two commands work in a fresh clone, and so does npm link", SLOW, async (context) => {
    needs(context, 'git', 'cc');
    const options = { cwd: cloneInto(scratch()), tools: toolchain(versions), env: { npm_config_prefix: scratch() } };
    expect(await succeed(['npm', '--version'], options)).toMatch(new RegExp(`^${versions.npm}\\.`));
    expect(await succeed(['npm', 'run', 'demo'], options)).toContain(
      '14 files for the first, and only 4 for the second',
    );
    const verified = await succeed(['npm', 'run', 'verify', '--', 'test/formats/gvariant'], options);
    expect(verified).toMatch(/Coverage summary.*\n[1-9]\d* passed, 0 failed\n$/s);
    await succeed(['npm', 'link'], options);
    await succeed([`${options.env.npm_config_prefix}/bin/cfstore`, '--repo', scratch(), 'init'], options);
    expect(run('git', '-C', options.cwd, 'status', '--short')).toBe('');
  });

  test('`npm pack` works in a fresh clone, and what it packs runs', SLOW, async (context) => {
    needs(context, 'git', 'cc');
    const [clone, project, tools] = [cloneInto(scratch()), newProject(), toolchain(versions)];
    await succeed(['npm', 'pack', '--pack-destination', project], { cwd: clone, tools });
    await succeed(documented('npm install ./'), { cwd: project, tools });
    await expectMainJob(project, { tools });
  });

  test('installed from a git URL, it runs the main job', SLOW, async (context) => {
    needs(context, 'git', 'cc');
    const [project, tools] = [newProject(), toolchain(versions)];
    await succeed(documented('git+file'), { cwd: project, tools, env: { CLONE: cloneInto(scratch()) } });
    await expectMainJob(project, { tools });
  });
});
