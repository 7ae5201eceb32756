/* Gathers the copies of each key, so that all news of it counts, in any order. Nothing here is verified yet. */
import { enums } from 'openpgp';
import { malformed, withContext } from '../../../errors.js';
import type { GpgKeySource, Warn } from '../keys.js';
import { type GpgKey, readKey } from './key.js';
import { framedForHash, type Packet, splitPackets } from './packets.js';
import { type GpgSignature, readSignature } from './signature.js';

export interface UserId {
  name: string;
  /** What a certification hashes after the primary key. */
  hashed: Buffer;
  signatures: GpgSignature[];
}

export interface Subkey {
  key: GpgKey;
  signatures: GpgSignature[];
}

/** A primary key, and all that claims to belong to it. */
export interface Certificate {
  key: GpgKey;
  /** Direct-key signatures and revocations of the primary key. */
  signatures: GpgSignature[];
  userIds: Map<string, UserId>;
  /** By fingerprint. */
  subkeys: Map<string, Subkey>;
}

export interface Keyring {
  certificates: Certificate[];
  /** Every revocation, wherever it stood: a revocation certificate may come alone, or appended to another key. */
  revocations: GpgSignature[];
  /** Those that came alone. */
  loneRevocations: GpgSignature[];
}

const TAG = enums.packet;
const TYPE = enums.signature;

/** Passes over, with a warning, what it cannot use. A source that the user named must hold something usable. */
export async function readKeyring(sources: readonly GpgKeySource[], warn: Warn): Promise<Keyring> {
  const builder = new KeyringBuilder();
  const reject = ({ origin, isInFolder }: GpgKeySource, problem: string): void => {
    if (!isInFolder) throw withContext(malformed(problem), `cannot read ${origin}`, 'Export it with "gpg --export".');
    warn(`ignoring ${origin}: ${problem}`);
  };
  const lone: [GpgKeySource, GpgSignature][] = [];
  for (const source of sources) {
    const { keys, unusable, loneRevocations, damage } = await builder.add(source.blocks);
    lone.push(...loneRevocations.map((revocation): [GpgKeySource, GpgSignature] => [source, revocation]));
    if (keys + loneRevocations.length === 0 || (damage && !source.isInFolder)) {
      reject(source, damage ?? (unusable[0] ? `its key is unusable: ${unusable[0]}` : 'it holds no OpenPGP key'));
      continue;
    }
    if (damage) warn(`ignoring the end of ${source.origin}: ${damage}`);
    for (const problem of new Set(unusable)) warn(`ignoring one of ${source.origin}: ${problem}`);
  }
  const certificates = [...builder.certificates.values()];
  for (const [source, { issuer }] of lone) {
    if (!certificates.some(({ key }) => key.id === issuer))
      reject(source, `it revokes key ${issuer ?? 'of no id'}, which is not in the keyring`);
  }
  return { certificates, revocations: builder.revocations, loneRevocations: lone.map(([, revocation]) => revocation) };
}

interface Contents {
  keys: number;
  /** Why, for each key that cannot be used. */
  unusable: string[];
  loneRevocations: GpgSignature[];
  damage: string | null;
}

class KeyringBuilder {
  readonly certificates = new Map<string, Certificate>();
  readonly revocations: GpgSignature[] = [];

  async add(blocks: readonly Buffer[]): Promise<Contents> {
    const contents: Contents = { keys: 0, unusable: [], loneRevocations: [], damage: null };
    for (const block of blocks) {
      const { packets, damagedAt } = splitPackets(block);
      const [leading = [], ...keys] = groupByKey(packets);
      contents.loneRevocations.push(...this.#addRevocations(leading));
      if (damagedAt !== null) {
        contents.damage ??= `it is cut short or damaged at byte ${damagedAt}`;
        // What is lost of the last key may have revoked a part of it.
        this.#addRevocations(keys.pop() ?? []);
      }
      for (const group of keys) {
        const [{ tag, body }] = group as [Packet];
        const key = tag === TAG.secretKey ? 'it is a private key' : await readKey(body);
        if (typeof key === 'string') {
          contents.unusable.push(key);
          this.#addRevocations(group);
        } else {
          contents.keys++;
          await this.#addCopy(key, group);
        }
      }
    }
    return contents;
  }

  #addRevocations(packets: Packet[]): GpgSignature[] {
    const signatures = packets.filter(({ tag }) => tag === TAG.signature).map(({ body }) => readSignature(body));
    const found = signatures.filter(isRevocation);
    for (const revocation of found) this.revocations.push(revocation);
    return found;
  }

  async #addCopy(key: GpgKey, packets: Packet[]): Promise<void> {
    const empty: Certificate = { key, signatures: [], userIds: new Map(), subkeys: new Map() };
    const certificate = getOrAdd(this.certificates, key.fingerprint, empty);
    // The user id or subkey that the next signatures are about. Null for photos, and for subkeys that cannot be read.
    let part: UserId | Subkey | null = null;
    for (const { tag, body } of packets) {
      if (tag === TAG.signature) {
        const signature = readSignature(body);
        const isOfKey = signature.type === TYPE.key || signature.type === TYPE.keyRevocation;
        (isOfKey ? certificate : part)?.signatures.push(signature);
        if (isRevocation(signature)) this.revocations.push(signature);
      } else if (tag === TAG.userID) {
        const userId = { name: body.toString(), hashed: framedForHash(0xb4, 4, body), signatures: [] };
        part = getOrAdd(certificate.userIds, body.toString('latin1'), userId);
      } else if (tag === TAG.publicSubkey) {
        const subkey = await readKey(body);
        part =
          typeof subkey === 'string'
            ? null
            : getOrAdd(certificate.subkeys, subkey.fingerprint, { key: subkey, signatures: [] });
      } else if (tag === TAG.userAttribute || tag === TAG.secretSubkey) {
        part = null;
      }
    }
  }
}

/** What comes before the first primary key, and then each primary key with what follows it. */
function groupByKey(packets: Packet[]): Packet[][] {
  const groups: Packet[][] = [[]];
  for (const packet of packets) {
    if (packet.tag === TAG.publicKey || packet.tag === TAG.secretKey) groups.push([]);
    groups.at(-1)?.push(packet);
  }
  return groups;
}

function isRevocation({ type }: GpgSignature): boolean {
  return type === TYPE.keyRevocation || type === TYPE.subkeyRevocation;
}

function getOrAdd<T>(map: Map<string, T>, name: string, value: T): T {
  if (!map.has(name)) map.set(name, value);
  return map.get(name) as T;
}
