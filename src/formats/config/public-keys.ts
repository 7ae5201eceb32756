/* Public keys as people are given them. */
import { isUtf8 } from 'node:buffer';
import { createPublicKey, type KeyObject } from 'node:crypto';
import { malformed } from '../../errors.js';
import { type Line, readLines, withoutByteOrderMark } from './text-file.js';

const ED25519_KEY_SIZE = 32;

interface Block {
  label: string;
  bytes: Buffer;
}

export function decodeBase64(text: string): Buffer | null {
  const compact = text.replace(/\s/g, '');
  return /^[A-Za-z0-9+/]+={0,2}$/.test(compact) ? Buffer.from(compact, 'base64') : null;
}

/** PEM and OpenPGP armour alike. Text around the blocks, headers and OpenPGP's checksum are passed over. */
function armouredBlocks(lines: Line[]): Block[] {
  const blocks: Block[] = [];
  let open: { label: string; line: number; text: string } | null = null;
  for (const { number, text } of lines) {
    if (text.startsWith(':-----BEGIN'))
      throw malformed(`line ${number} starts with the colon that disables a revocation certificate`);
    const label = /^-----BEGIN\s([^-]+)-----$/.exec(text)?.[1]?.replace(/\s+/g, ' ');
    if (label) {
      if (open) break;
      if (/PRIVATE|SECRET/.test(label)) throw malformed('it holds a private key, where only the public one belongs');
      open = { label, line: number, text: '' };
    } else if (open && text.startsWith('-----END')) {
      const bytes = decodeBase64(open.text);
      if (!bytes) throw malformed(`the block at line ${open.line} is not base64`);
      blocks.push({ label: open.label, bytes });
      open = null;
    } else if (open && !text.includes(':') && !/^=[^=]{4}$/.test(text)) {
      open.text += text;
    }
  }
  if (open) throw malformed(`the block at line ${open.line} has no END line`);
  return blocks;
}

const PACKET = { signature: 2, secretKey: 5, publicKey: 6 };

const ARMOUR_START = '-----BEGIN PGP ';

/** Of the first OpenPGP packet, in the old format or the new. Zero if the bytes start with none. */
function firstPacketTag(bytes: Buffer): number {
  // Text above the armour can start like a packet: "©" does.
  if (isUtf8(bytes) && bytes.includes(ARMOUR_START)) return 0;
  const [first = 0] = bytes;
  return first >= 0xc0 ? first & 0x3f : first >= 0x80 ? (first >> 2) & 0x0f : 0;
}

/** Whether a file is meant as one, valid or not. */
export function isGpgKeyFile(name: string, bytes: Buffer): boolean {
  return (
    (/\.(asc|gpg|kbx|pgp)$/i.test(name) && name !== 'trustdb.gpg') ||
    Object.values(PACKET).includes(firstPacketTag(bytes)) ||
    withoutByteOrderMark(bytes).includes(ARMOUR_START)
  );
}

/** The OpenPGP packets in a binary or armoured keyring: one Buffer for each block. */
export function parseGpgKeyFile(bytes: Buffer): Buffer[] {
  const tag = firstPacketTag(bytes);
  if (tag === PACKET.secretKey) throw malformed('it holds a private key, where only the public one belongs');
  if (tag === PACKET.publicKey || tag === PACKET.signature) return [bytes];
  if (bytes.toString('latin1', 8, 12) === 'KBXf')
    throw malformed('it is a GnuPG keybox, not the output of "gpg --export"');
  const blocks = armouredBlocks(readLines(bytes)).filter(({ label }) => label === 'PGP PUBLIC KEY BLOCK');
  if (blocks.length === 0)
    throw malformed(
      'it holds no OpenPGP public key: it is not binary, and no line is "-----BEGIN PGP PUBLIC KEY BLOCK-----"',
    );
  return blocks.map((block) => block.bytes);
}

function fromDer(der: Buffer): KeyObject | null {
  try {
    return createPublicKey({ key: der, format: 'der', type: 'spki' });
  } catch {
    return null;
  }
}

function fromLine({ number, text }: Line): KeyObject {
  const bytes = decodeBase64(text.replace(/\s+#.*/, ''));
  if (bytes?.length === 2 * ED25519_KEY_SIZE)
    throw malformed(`line ${number} is a private key, where only the public one belongs`);
  const jwk = { kty: 'OKP', crv: 'Ed25519', x: bytes?.toString('base64url') };
  const key =
    bytes?.length === ED25519_KEY_SIZE ? createPublicKey({ key: jwk, format: 'jwk' }) : bytes && fromDer(bytes);
  if (!key) throw malformed(`line ${number} is not a public key in base64`);
  return key;
}

/** Keys for ed25519 and spki: PEM blocks, or one key a line in base64, raw or DER; or one such key in binary. There may be none. */
export function parsePublicKeys(bytes: Buffer): KeyObject[] {
  const isBinary = !isUtf8(bytes) && (bytes.length === ED25519_KEY_SIZE || fromDer(bytes) !== null);
  if (isBinary) return [fromLine({ number: 1, text: bytes.toString('base64') })];
  const lines = readLines(bytes).filter(({ text }) => !text.startsWith('#'));
  const blocks = armouredBlocks(lines);
  if (blocks.length === 0) return lines.map(fromLine);
  return blocks.map(({ label, bytes: der }) => {
    const key = label === 'PUBLIC KEY' && fromDer(der);
    if (!key) throw malformed(`its ${label} block is not a valid PEM public key`);
    return key;
  });
}

export function publicKeyDer(key: KeyObject): Buffer {
  return key.export({ format: 'der', type: 'spki' });
}
