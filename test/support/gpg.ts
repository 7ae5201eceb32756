/* Real gpg, with a home that lasts as long as the test. */
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import * as gv from '../../src/formats/gvariant/codecs.js';
import { SIGNATURE_KEYS } from '../../src/formats/ostree/signatures.js';
import { run } from './run.js';
import { scratch } from './scratch.js';

export function gpgHome() {
  const home = scratch();
  onTestFinished(() => run('gpgconf', '--homedir', home, '--kill', 'all'));
  const gpg = (args, { input, time } = {}) => {
    // `time` is a day such as '20200101', or Unix seconds.
    const clock = time ? ['--faked-system-time', typeof time === 'number' ? `${time}!` : `${time}T000000!`] : [];
    return execFileSync(
      'gpg',
      ['--homedir', home, '--batch', '--pinentry-mode', 'loopback', '--passphrase', '', ...clock, ...args],
      { input, stdio: 'pipe' },
    );
  };
  const fingerprints = (name) =>
    [
      ...gpg(['--with-colons', '--list-options', 'show-unusable-subkeys', '--list-keys', name])
        .toString()
        .matchAll(/^fpr:+(\w+)/gm),
    ].map((match) => match[1]);
  let serial = 0;
  return {
    home,
    gpg,
    /** Made on 1 January 2020. Returns its fingerprint. */
    generate(name, { algorithm = 'ed25519', usage = 'sign', expires = 'never' } = {}) {
      gpg(['--quick-generate-key', `${name} <${name}@example.org>`, algorithm, usage, expires], { time: '20200101' });
      return fingerprints(`<${name}@example.org>`)[0];
    },
    addSubkey(key, expires = 'never') {
      gpg(['--quick-add-key', key, 'ed25519', 'sign', expires], { time: '20200101' });
      return fingerprints(key).at(-1);
    },
    /** Signed on 2 January 2020. */
    sign: (key, input, ...options) =>
      gpg(['--local-user', `${key}!`, ...options, '--detach-sign'], { input, time: '20200102' }),
    /** On 3 March 2021; the first subkey alone if `subkey`. */
    revoke(key, { subkey = false } = {}) {
      const input = `${subkey ? 'key 1\n' : ''}revkey\ny\n0\n\ny\nsave\n`;
      gpg(['--command-fd', '0', '--edit-key', key], { input, time: '20210303' });
    },
    exportTo(keys, ...options) {
      const path = join(home, `export-${serial++}`);
      writeFileSync(path, gpg([...options, '--export', ...keys]));
      return path;
    },
  };
}

/** The bytes of a `.commitmeta` or a `summary.sig`, from signatures by engine. */
export function signatureFile(byEngine) {
  const entries = Object.entries(byEngine).map(([engine, list]) => ({
    key: SIGNATURE_KEYS[engine],
    value: gv.toVariant(gv.array(gv.bytes), list),
  }));
  return gv.encode(gv.dictionary, entries);
}
