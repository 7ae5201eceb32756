/* Finding refs and files in repositories that have no summary. */
import { expect, test } from 'vitest';
import { listRefs, listRemoteRefs, pull } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { ostreeRepository, writeTree } from '../support/ostree.js';
import { run } from '../support/run.js';
import { newRepository } from '../support/scratch.js';
import { serve } from '../support/serve.js';

test("a directory lists its own refs and its remotes', and a name that two remotes have is refused", async () => {
  const [forge, repository] = [new Forge(), await newRepository()];
  const [own, first, second] = ['own', null, null].map((ref, index) => forge.commit(ref, { a: String(index) }));
  forge.write('refs/remotes/first/os', `${first}\n`);
  forge.write('refs/remotes/second/os', `${second}\n`);
  expect(await listRemoteRefs(null, forge.path)).toMatchObject([
    { name: 'first:os', commit: first },
    { name: 'own', commit: own },
    { name: 'second:os', commit: second },
  ]);
  await expect(pull(repository, forge.path, ['os'])).rejects.toMatchObject({ code: 'AMBIGUOUS' });
  expect(await listRefs(repository)).toEqual([]);
});

test('a server cannot list its refs, and that is not taken for having none', async () => {
  const forge = new Forge();
  forge.commit('os', { a: 'a' });
  await expect(listRemoteRefs(null, (await serve(forge.path)).url)).rejects.toThrow(/has no summary to list its refs/);
});

test('a bare-user repository that was copied without its xattrs is refused, with the way to copy it', async (context) => {
  needs(context, 'ostree', 'setfattr');
  const source = ostreeRepository('bare-user');
  source.commit('os', writeTree({ a: 'content' }));
  run('find', source.path, '-name', '*.file', '-exec', 'setfattr', '--remove=user.ostreemeta', '{}', '+');
  await expect(pull(await newRepository(), source.path, ['os'])).rejects.toThrow(/lost its user\.ostreemeta.*cp -a/);
});
