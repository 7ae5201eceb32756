/* The two ways that a remote lists its mirrors. */
import { malformed } from '../../errors.js';
import { readLines } from './text-file.js';
import { readUrl } from './url.js';

/** A missing object is asked of every mirror in turn, so their number is limited. */
const MAX_MIRRORS = 32;

function httpUrls(texts: string[]): URL[] {
  const urls = [...new Set(texts)].flatMap((text) => {
    const url = readUrl(text);
    return url && /^https?:$/.test(url.protocol) ? url : [];
  });
  if (urls.length === 0) throw malformed('it lists no http or https URL');
  return urls.slice(0, MAX_MIRRORS);
}

/** One URL a line. Comments, further columns and other schemes are passed over. */
export function parseMirrorList(bytes: Buffer): URL[] {
  return httpUrls(readLines(bytes).map(({ text }) => text.replace(/\s+[#;].*|\t.*/, '')));
}

export interface SummaryHash {
  algorithm: 'sha256' | 'sha512';
  hex: string;
}

export interface Metalink {
  /** The repositories, in the order given. */
  mirrors: URL[];
  /** What the summary must hash to. */
  hash: SummaryHash;
}

/** `metalink/files/file[name="summary"]`, with `verification/hash` and `resources/url` in it. */
export async function parseMetalink(bytes: Buffer): Promise<Metalink> {
  const { parseXml, XmlElement } = await import('@rgrove/parse-xml');
  type Element = InstanceType<typeof XmlElement>;
  const descend = (parents: Element[], ...names: string[]): Element[] =>
    names.reduce(
      (level, name) =>
        level.flatMap(({ children }) =>
          children.filter((child): child is Element => child instanceof XmlElement && child.name === name),
        ),
      parents,
    );

  let root: Element | null;
  try {
    root = parseXml(
      readLines(bytes)
        .map(({ text }) => text)
        .join('\n'),
    ).root;
  } catch (error) {
    throw malformed(`it is not XML: ${(error as Error).message.split('\n')[0]}`);
  }
  const files = descend(root?.name === 'metalink' ? [root] : [], 'files', 'file').filter(
    ({ attributes }) => attributes.name === 'summary',
  );
  if (files.length === 0) throw malformed('it is not a metalink for a file named "summary"');

  const hashes = descend(files, 'verification', 'hash');
  const [hash] = (['sha512', 'sha256'] as const).flatMap((algorithm) =>
    hashes
      .filter(({ attributes }) => attributes.type === algorithm)
      .map(({ text }) => ({ algorithm, hex: text.trim().toLowerCase() })),
  );
  if (!hash) throw malformed('it gives no sha256 or sha512 hash of the summary');
  const summaries = httpUrls(descend(files, 'resources', 'url').map(({ text }) => text.trim()));
  return { hash, mirrors: summaries.map((url) => new URL(`./${url.search}`, url)) };
}
