/* The real cfsctl in a repository that has a commit mounted on demand. */
import { expect, test } from 'vitest';
import { fsck, unmount } from '../../src/index.js';
import { machine, needsOnDemand, numberedFiles, site } from '../on-demand/site.js';
import { cfsctl } from '../support/cfsctl.js';
import { objectNames } from '../support/inspect.js';
import { CFSCTL } from '../support/peers.js';

test('cfsctl finds no part of a commit and no damage, and its gc keeps what has arrived', async (context) => {
  needsOnDemand(context, CFSCTL);
  const files = numberedFiles(5);
  const origin = await site(files);
  const client = await machine(origin);
  const { repository } = client;
  await client.mount({ background: false });
  await client.read('f/1');
  unmount(client.target);
  await client.serverEnded();

  await client.mount({ background: false });
  await cfsctl(repository, 'gc');
  const kept = objectNames(repository);
  await cfsctl(repository, 'fsck');
  await expect(cfsctl(repository, 'ostree', 'inspect', origin.commit)).rejects.toThrow();
  expect(kept).toContain(origin.image);
  expect((await fsck(repository)).problems).toEqual([]);

  for (const [path, content] of Object.entries(files)) expect(await client.read(path)).toEqual(content);
  await client.serverEnded();
  expect(origin.server.log.filter((path) => path.endsWith('.filez'))).toHaveLength(5);
  await cfsctl(repository, 'gc');
  await cfsctl(repository, 'ostree', 'inspect', origin.commit);
  expect(await fsck(repository)).toMatchObject({ commits: 1, problems: [] });
});
