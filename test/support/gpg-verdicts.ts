/* One commit, and what cfstore and libostree each make of a signature of it under given key files. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError } from '../../src/errors.js';
import { addRemote, planPull } from '../../src/index.js';
import { Forge } from './forge.js';
import { signatureFile } from './gpg.js';
import { ostreeRepository, writeTree } from './ostree.js';
import { start } from './run.js';
import { newRepository, scratch } from './scratch.js';

export async function gpgVerdicts() {
  const [forge, repository] = [new Forge(), await newRepository()];
  const commit = forge.commit('os', {});
  const publish = (signature, keyFiles) => {
    writeFileSync(forge.pathOf(commit, 'commitmeta'), signatureFile({ gpg: [signature] }));
    const folder = writeTree({ ...keyFiles });
    return keyFiles.map((_, index) => join(folder, `${index}`));
  };
  return {
    data: readFileSync(forge.pathOf(commit, 'commit')),

    /** `code` is 'GOOD' or that of the error. */
    async ours(signature, keyFiles) {
      const warnings = [];
      const options = { onEvent: ({ type, message }) => type === 'warning' && warnings.push(message) };
      try {
        await addRemote(repository, 'r', forge.path, { gpgKey: publish(signature, keyFiles), force: true });
        const { targets } = await planPull(repository, 'r', ['os'], options);
        return { code: 'GOOD', message: '', signer: targets[0].signers[0], warnings };
      } catch (error) {
        if (!(error instanceof CfstoreError)) throw error;
        return { code: error.code, message: error.message, warnings };
      }
    },

    /** libostree imports the files in their order. */
    async theirs(signature, keyFiles) {
      const peer = ostreeRepository();
      const remote = `[remote "r"]\nurl=file://${forge.path}\ngpgkeypath=${publish(signature, keyFiles).join(';')}\n`;
      writeFileSync(join(peer.path, 'config'), remote, { flag: 'a' });
      const env = { ...process.env, TMPDIR: scratch(), LC_ALL: 'C' };
      const { status, stderr } = await start('ostree', [`--repo=${peer.path}`, 'pull', 'r', 'os'], { env }).done;
      if (status !== 0 && !/signature|GPG/i.test(stderr)) throw new Error(stderr);
      return { isGood: status === 0, message: stderr };
    },
  };
}
