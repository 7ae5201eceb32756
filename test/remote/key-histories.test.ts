/* Real gpg gives keys random histories, and our verdict must be libostree's. Set SEED and HISTORIES for others. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { gpgHome } from '../support/gpg.js';
import { gpgVerdicts } from '../support/gpg-verdicts.js';
import { needs } from '../support/needs.js';
import { dice } from '../support/random.js';

const [SEED, HISTORIES] = [Number(process.env.SEED ?? 1), Number(process.env.HISTORIES ?? 40)];
const DAY = 86_400;
const CURVES = [
  'nistp256',
  'nistp384',
  'nistp521',
  'brainpoolP256r1',
  'brainpoolP384r1',
  'brainpoolP512r1',
  'secp256k1',
];
const ALGORITHMS = [...CURVES, 'rsa1024', 'rsa2048', ...Array(8).fill('ed25519')];

/** A key's life, in days from today. Each change is followed by an export, of which a machine may have any. */
class History {
  log = [];
  copies = [];
  signatures = [];
  revocationCertificates = [];
  subkeys = [];
  userIds = [];
  revoker = null;
  day = -1000;
  today = Math.floor(Date.now() / 1000);

  constructor(home, roll, data) {
    Object.assign(this, { home, roll, data });
    const usage = this.pick(['sign', 'sign', 'cert']);
    this.key = this.generate('key@example.org', this.pick([...ALGORITHMS, 'dsa1024']), usage, this.expiry());
    this.userIds.push('key@example.org');
    if (usage === 'cert') this.addSubkey();
    else this.sign(this.key);
    this.export();
  }

  pick(items) {
    return items[this.roll(items.length)];
  }

  gpg(args, options) {
    this.log.push(
      `day ${this.day}: ${args.join(' ')} ${typeof options?.input === 'string' ? options.input.split('\n') : ''}`,
    );
    return this.home.gpg(args, { time: this.today + this.day * DAY, ...options });
  }

  edit(...answers) {
    this.gpg(['--expert', '--command-fd', '0', '--edit-key', this.key], { input: `${answers.join('\n')}\nsave\n` });
  }

  generate(...args) {
    return /KEY_CREATED \w (\w+)/.exec(this.gpg(['--status-fd', '1', '--quick-generate-key', ...args]))[1];
  }

  /** Never, long after today, or shortly before it. */
  expiry() {
    return this.pick(['never', '9y', this.day < -10 ? `${-this.day - 5}d` : '1y']);
  }

  export() {
    const form = this.pick([[], ['--armor'], ['--export-options', 'export-minimal']]);
    this.copies.push(this.gpg([...form, '--export', this.key]));
  }

  sign(key = this.pick([this.key, ...this.subkeys])) {
    const expiry = this.roll(4) === 0 ? ['--default-sig-expire', this.expiry().replace('never', '0')] : [];
    this.signatures.push(this.gpg(['--local-user', `${key}!`, ...expiry, '--detach-sign'], { input: this.data }));
  }

  addSubkey() {
    // libostree refuses a key from the future. We do not, so that a machine with no clock can update.
    if (this.day >= 0) return;
    const algorithm = this.pick(ALGORITHMS);
    const name = CURVES.includes(algorithm) ? `${algorithm}/ecdsa` : algorithm;
    const status = this.gpg(['--status-fd', '1', '--quick-add-key', this.key, name, 'sign', this.expiry()]);
    this.subkeys.push(/KEY_CREATED \w (\w+)/.exec(status)[1]);
    this.sign(this.subkeys.at(-1));
  }

  renew() {
    this.gpg(['--quick-set-expire', this.key, this.expiry()]);
  }

  renewSubkey() {
    if (this.subkeys.length > 0) this.gpg(['--quick-set-expire', this.key, this.expiry(), this.pick(this.subkeys)]);
  }

  changeUsage() {
    this.edit(`key ${this.roll(this.subkeys.length + 1)}`, 'change-usage', 'S', 'Q');
  }

  addUserId() {
    this.userIds.push(`day${this.day}@example.org`);
    this.gpg(['--quick-add-uid', this.key, this.userIds.at(-1)]);
  }

  setPrimaryUserId() {
    this.gpg(['--quick-set-primary-uid', this.key, this.pick(this.userIds)]);
  }

  revokeUserId() {
    if (this.userIds.length === 1) this.addUserId();
    this.gpg(['--quick-revoke-uid', this.key, ...this.userIds.splice(this.roll(this.userIds.length), 1)]);
  }

  revokeSubkey() {
    if (this.subkeys.length > 0)
      this.edit(`key ${1 + this.roll(this.subkeys.length)}`, 'revkey', 'y', this.roll(4), '', 'y');
  }

  addRevoker() {
    if (this.revoker || this.day >= 0) return;
    this.revoker = this.generate('revoker@example.org', 'ed25519', 'sign', this.expiry());
    this.edit(this.pick(['addrevoker', 'addrevoker sensitive']), this.revoker, 'y');
  }

  revokeByRevoker() {
    this.addRevoker();
    if (!this.revoker) return;
    const input = `y\n${this.roll(4)}\n\ny\n`;
    const revoked = this.gpg(['--no-batch', '--no-tty', '--command-fd', '0', '--desig-revoke', this.key], { input });
    if (this.roll(2)) this.copies.push(revoked);
    else this.gpg(['--import'], { input: revoked });
  }

  revoke() {
    if (this.roll(2)) return this.edit('revkey', 'y', this.roll(4), '', 'y');
    const disabled = readFileSync(join(this.home.home, 'openpgp-revocs.d', `${this.key}.rev`), 'utf8');
    this.revocationCertificates.push(disabled.replace(':-----BEGIN', '-----BEGIN'));
  }

  live() {
    const steps = 1 + this.roll(5);
    // From this step on, the publisher's clock is ahead of ours.
    const future = this.roll(3 * steps);
    for (let step = 0; step < steps; step++) {
      this.day = step >= future ? 2 + step : this.day + 1 + this.roll(150);
      const change = this.pick(CHANGES);
      try {
        this[change]();
      } catch (error) {
        // gpg will not use or change a key that has expired, is revoked or is not for signing.
        if (
          !/unusable|no secret key|revoked|expired|subkey .* not found|primary user ID failed/i.test(error.stderr ?? '')
        )
          throw error;
        this.log.push('  (refused)');
      }
      this.export();
    }
  }

  /** Some of the copies, in any order. libostree drops a revocation certificate that comes before its key. */
  keyFiles() {
    const chosen = this.copies.filter((_, index) => this.roll(index === this.copies.length - 1 ? 8 : 2) > 0);
    const files = chosen.length > 0 ? chosen : [this.pick(this.copies)];
    if (this.revoker && this.roll(4) > 0) files.push(this.gpg(['--export', this.revoker]));
    const shuffled = [];
    for (const file of files) shuffled.splice(this.roll(shuffled.length + 1), 0, file);
    this.log.push(`imported copies ${shuffled.map((file) => this.copies.indexOf(file))}`);
    return [...shuffled, ...this.revocationCertificates];
  }
}

const CHANGES = Object.entries({
  sign: 3,
  addSubkey: 3,
  renew: 5,
  renewSubkey: 3,
  changeUsage: 1,
  addUserId: 2,
  setPrimaryUserId: 1,
  revokeUserId: 2,
  revokeSubkey: 2,
  addRevoker: 1,
  revokeByRevoker: 2,
  revoke: 1,
}).flatMap(([change, weight]) => Array(weight).fill(change));

test.for(Array.from({ length: HISTORIES }, (_, index) => `${SEED}.${index}`))('history %s', async (seed, context) => {
  needs(context, 'gpg', 'ostree');
  const { data, ours, theirs } = await gpgVerdicts();
  const history = new History(gpgHome(), dice(seed), data);
  history.live();
  const [signature, files] = [history.pick(history.signatures), history.keyFiles()];
  const [our, their] = [await ours(signature, files), await theirs(signature, files)];
  const story = [...history.log, `signature ${history.signatures.indexOf(signature)}`, our.message, their.message];
  expect(our.code === 'GOOD', story.join('\n')).toBe(their.isGood);
  expect(['GOOD', 'UNKNOWN_KEY', 'EXPIRED_KEY', 'REVOKED_KEY'], story.join('\n')).toContain(our.code);
  if (/key revoked/i.test(their.message)) expect(our.code, story.join('\n')).toBe('REVOKED_KEY');
});
