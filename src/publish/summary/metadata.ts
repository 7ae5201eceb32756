/* What a summary says of the repository as a whole: from its config, from the publisher, and from other programs. */

import { CfstoreError } from '../../errors.js';
import { compareStrings } from '../../formats/bytes.js';
import { type KeyGroup, keyBoolean } from '../../formats/config/keyfile.js';
import * as gv from '../../formats/gvariant/codecs.js';
import type { Options } from '../../options/table.js';
import { quote } from '../../text.js';
import type { Archive } from '../archive.js';
import { NOTES } from '../storage/storage.js';

export type MetadataOptions = Pick<Options<'publish'>, 'metadata' | 'removeMetadata'>;

/** What `metadata` has set, so that it outlasts a summary that another program writes. */
const NOTE = `${NOTES}/metadata`;
/** Worked out afresh for each summary. */
const COMPUTED =
  /^(cfstore\..*|ostree\.static-deltas|ostree\.summary\.(last-modified|mode|tombstone-commits|indexed-deltas|collection-(id|map))|xa\.((sparse-)?cache|(cache|summary)-version))$/s;
/** The keys of the config's `[flatpak]` group that go into a summary as strings, after `xa.`. */
const FLATPAK_TEXT =
  /^(title|comment|description|homepage|icon|redirect-url|default-branch|gpg-keys-url|authenticator-(name|options\..*))$/s;
const FLATPAK_OTHER = /^(xa\.(authenticator-install|gpg-keys)|(xa|ostree)\.deploy-collection-id)$/;

export function checkMetadataOptions({ metadata = [], removeMetadata = [] }: MetadataOptions): void {
  const keys = [...metadata.map(([key]) => key), ...removeMetadata];
  for (const [index, key] of keys.entries()) {
    if (keys.indexOf(key) !== index) throw new CfstoreError('USAGE', `the metadata key ${quote(key)} is given twice`);
    if (COMPUTED.test(key))
      throw new CfstoreError('USAGE', `the metadata key ${quote(key)} is worked out for each summary`, 'Leave it out.');
  }
  if ([...keys, ...metadata.flat()].some((text) => text.includes('\0')))
    throw new CfstoreError('USAGE', 'a text contains a NUL');
}

function flatpakSettings(group: KeyGroup, collection: string | undefined): gv.Dictionary {
  const [install, keys] = [keyBoolean(group, 'authenticator-install'), group.get('gpg-keys')];
  const deployAs = keyBoolean(group, 'deploy-collection-id')
    ? 'ostree'
    : keyBoolean(group, 'deploy-sideload-collection-id') && 'xa';
  return [
    ...[...group].flatMap(([key, text]) => (FLATPAK_TEXT.test(key) ? gv.entryOf(`xa.${key}`, gv.string, text) : [])),
    ...(collection && deployAs ? [gv.entryOf(`${deployAs}.deploy-collection-id`, gv.string, collection)] : []),
    ...(install === undefined ? [] : [gv.entryOf('xa.authenticator-install', gv.boolean, install)]),
    ...(keys === undefined ? [] : [gv.entryOf('xa.gpg-keys', gv.bytes, Buffer.from(keys, 'base64'))]),
  ];
}

/** A later entry replaces an earlier one with its key, in that one's place. */
function merged(...dictionaries: gv.Dictionary[]): gv.Dictionary {
  return [...new Map(dictionaries.flat().map((entry) => [entry.key, entry])).values()];
}

export function changesMetadata({ metadata = [], removeMetadata = [] }: MetadataOptions): boolean {
  return metadata.length + removeMetadata.length > 0;
}

export function withChanges(entries: gv.Dictionary, { metadata = [], removeMetadata }: MetadataOptions): gv.Dictionary {
  const added = metadata.map(([key, value]) => gv.entryOf(key, gv.string, value));
  return merged(entries, added).filter(({ key }) => !removeMetadata?.includes(key));
}

/** The entries that are not worked out from the refs. */
export async function gatherSettings(
  archive: Archive,
  previous: gv.Dictionary,
  options: MetadataOptions,
): Promise<gv.Dictionary> {
  const group = archive.config.get('flatpak');
  const configured = group ? flatpakSettings(group, archive.collection) : [];
  const changed = [...(options.metadata ?? []).map(([key]) => key), ...(options.removeMetadata ?? [])];
  const clash = configured.find(({ key }) => changed.includes(key));
  if (clash) {
    const problem = `the metadata key ${quote(clash.key)} comes from the [flatpak] group of ${archive.nameOf('config')}`;
    throw new CfstoreError('USAGE', problem, 'Change it there.');
  }

  // Where the config has Flatpak's settings, one that has gone from it goes from the summary too.
  const isFlatpaks = (key: string): boolean =>
    FLATPAK_OTHER.test(key) || (key.startsWith('xa.') && FLATPAK_TEXT.test(key.slice(3)));
  const kept = previous.filter(({ key }) => !COMPUTED.test(key) && !(group && isFlatpaks(key)));
  return merged(withChanges(merged(await archive.readDictionary(NOTE), kept), options), configured).sort((a, b) =>
    compareStrings(a.key, b.key),
  );
}

export async function noteMetadata(archive: Archive, options: MetadataOptions): Promise<void> {
  if (changesMetadata(options))
    await archive.stage(NOTE, gv.encode(gv.dictionary, withChanges(await archive.readDictionary(NOTE), options)));
}
