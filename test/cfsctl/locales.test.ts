import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fsck, gc, pull } from '../../src/index.js';
import { flatpakUser } from '../publish/flatpak.js';
import { cfsctl } from '../support/cfsctl.js';
import { someFiles } from '../support/forge.js';
import { mounted } from '../support/mounts.js';
import { needs } from '../support/needs.js';
import { CFSCTL } from '../support/peers.js';
import { run } from '../support/run.js';
import { newRepository, scratch } from '../support/scratch.js';
import { serveWithNginx } from '../support/serve.js';

test("a Flatpak's .Locale is pulled for one language and then two, and both programs leave it whole", async (context) => {
  needs(context, 'root', 'mount', 'flatpak', 'ostree', 'nginx', CFSCTL);
  const [{ flatpak, exportRuntime }, source, repository] = [
    flatpakUser(),
    join(scratch(), 'source'),
    await newRepository(),
  ];
  const files = Object.assign(
    {},
    ...['de', 'fr', 'ja'].map((language) => someFiles(`${language}/share/${language}/app`, 3)),
  );
  const ref = await exportRuntime(source, 'org.test.Platform.Locale', files);
  await flatpak('build-update-repo', '--generate-static-deltas', source);
  const nginx = await serveWithNginx(source);
  const objectsUnder = (path) =>
    Array.from(
      run('ostree', `--repo=${source}`, 'ls', '-RC', ref, path).matchAll(/^-.* (\w\w)(\w{62}) /gm),
      ([, head, rest]) => `objects/${head}/${rest}.filez`,
    ).sort();
  const fetched = async (...subpath) => {
    const [target] = (await pull(repository, nginx.url, [ref], { verify: false, subpath })).targets;
    const content = nginx.takeLog().filter(({ path }) => !/^summar|\.(commit|commitmeta|dirtree|dirmeta)$/.test(path));
    return { ...target, paths: content.map(({ path }) => path).sort() };
  };
  expect((await fetched('/files/de')).paths).toEqual(objectsUnder('/files/de'));
  const { paths } = await fetched('/files/de', '/files/fr');
  expect([paths, paths.length]).toEqual([objectsUnder('/files/fr'), 3]);

  await cfsctl(repository, 'gc');
  await gc(repository, { keep: 0 });
  await cfsctl(repository, 'fsck');
  expect((await fsck(repository)).problems).toEqual([]);
  const target = await mounted(repository, ref);
  expect([readdirSync(target), readdirSync(join(target, 'files'))]).toEqual([['files'], ['de', 'fr']]);
  expect(readFileSync(join(target, 'files/fr/share/fr/app2'))).toEqual(files['fr/share/fr/app2']);

  await cfsctl(repository, 'ostree', 'pull', nginx.url, ref);
  expect(await cfsctl(repository, 'ostree', 'dump', ref)).toContain('/files/ja/share/ja/app0 ');
});
