/* `npm run package`: writes the npm tarball, the single files, the .debs, the .rpms and their checksums to release/. */
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { compileAddon, compileSetupRoot } from './addon.js';
import { buildDeb } from './deb.js';
import { collectLicenses } from './licenses.js';
import { buildRpm } from './rpm.js';
import { buildSingleFile } from './single-file/build.js';
import { collectScripts } from './single-file/scripts.js';
import { nodeFor, TARGETS } from './targets.js';
import { place, ROOT, run } from './tools.js';

const OUTPUT = join(ROOT, 'release');
const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));

/** What `npm pack` takes from a new build, unpacked, with an addon and an initramfs program for each target. */
function buildNpmTree(work: string): string {
  // tsc leaves the output of deleted sources behind.
  rmSync(`${ROOT}dist`, { recursive: true, force: true });
  run('npm', ['pack', '--ignore-scripts=false', `--pack-destination=${work}`], { cwd: ROOT });
  run('tar', ['--no-same-owner', '-xf', `cfstore-${version}.tgz`, '--exclude=*.node'], { cwd: work });
  const tree = join(work, 'package');
  // npm keeps the modes of the clone, whose files may be private to its owner.
  run('chmod', ['-R', 'u=rwX,go=rX', tree]);
  for (const target of TARGETS) for (const compile of [compileAddon, compileSetupRoot]) compile(target, tree);
  return tree;
}

async function buildRelease(work: string): Promise<void> {
  console.log('Building the npm tarball');
  const npmTree = buildNpmTree(work);
  const sameEverywhere = ['--sort=name', '--owner=0', '--group=0', `--mtime=@${process.env.SOURCE_DATE_EPOCH}`];
  run('tar', [...sameEverywhere, '-czf', join(OUTPUT, `cfstore-${version}.tgz`), 'package'], { cwd: work });

  const scripts = await collectScripts(npmTree);
  for (const target of TARGETS) {
    console.log(`Building the single file, the .deb and the .rpm for ${target.arch}`);
    const targetWork = join(work, target.arch);
    const licenses = collectLicenses(scripts, nodeFor(target));
    const executable = buildSingleFile(target, { scripts, npmTree, licenses }, targetWork);
    place(join(OUTPUT, `cfstore-linux-${target.arch}`), executable, 0o755);
    for (const build of [buildDeb, buildRpm])
      build(target, { version, executable, licenses, npmTree }, targetWork, OUTPUT);
  }
  place(join(OUTPUT, 'SHA256SUMS'), run('sha256sum', readdirSync(OUTPUT).sort(), { cwd: OUTPUT }));
}

process.umask(0o022);
process.env.SOURCE_DATE_EPOCH ??= String(Math.floor(Date.now() / 1000));
rmSync(OUTPUT, { recursive: true, force: true });
mkdirSync(OUTPUT);
const work = mkdtempSync(join(tmpdir(), 'cfstore-release-'));
try {
  await buildRelease(work);
  console.log(`Wrote release/: ${readdirSync(OUTPUT).join(' ')}`);
} finally {
  rmSync(work, { recursive: true, force: true });
}
