/* Files that describe a remote: `.flatpakrepo`, `.flatpakref`, and libostree's own configuration. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { CfstoreError, malformed } from '../../errors.js';
import { type KeyGroup, keyBoolean, parseKeyFile } from '../../formats/config/keyfile.js';
import { decodeBase64, parseGpgKeyFile } from '../../formats/config/public-keys.js';
import { quote } from '../../text.js';
import { importedKeysField, readKeyFile } from '../trust/keys.js';
import { checkValues, withoutComments } from './comments.js';
import { remoteGroupName } from './files.js';
import { addKeys } from './options.js';

/** Set for a remote that is known to be Flatpak's, so that its `summary.idx` is tried first. */
export const FLATPAK_FIELD = 'cfstore-flatpak';

const FLATPAK_ARCHITECTURES: Record<string, string | undefined> = { x64: 'x86_64', arm64: 'aarch64', ia32: 'i386' };

/** `folder` holds the file, if it is local: libostree keeps a remote's keyring beside its configuration. */
export function parseRemoteDescription(bytes: Buffer, name: string, folder: string | null): KeyGroup {
  const groups = parseKeyFile(bytes);
  const flatpak = groups.get('Flatpak Repo') ?? groups.get('Flatpak Ref');
  if (flatpak) {
    checkValues(flatpak);
    return fromFlatpak(withoutComments(flatpak), groups.has('Flatpak Ref'));
  }

  const names = [...groups.keys()].flatMap((group) => /^remote +"(.*)"$/.exec(group)?.[1] ?? []);
  if (names.length === 0 || !folder) throw malformed('it has no [Flatpak Repo], [Flatpak Ref] or [remote "…"] group');
  const chosen = names.length === 1 ? (names[0] as string) : name;
  const config = [...groups].find(([group]) => group.replace(/ +/, ' ') === remoteGroupName(chosen))?.[1];
  if (!config)
    throw new CfstoreError('AMBIGUOUS', 'it describes several remotes', `Name yours ${names.map(quote).join(' or ')}.`);
  checkValues(config);
  // The keyring of a file in /etc/ostree/remotes.d is in the system's repository.
  const folders = [folder, ...(folder.endsWith('/etc/ostree/remotes.d') ? [join(folder, '../../../ostree/repo')] : [])];
  const keyring = folders.map((place) => join(place, `${chosen}.trustedkeys.gpg`)).find((path) => existsSync(path));
  if (!chosen.includes('/') && keyring)
    addKeys(
      config,
      'gpg',
      readKeyFile(keyring, (file) => (file.length > 0 ? parseGpgKeyFile(file) : [])),
    );
  return withoutComments(config);
}

function fromFlatpak(group: KeyGroup, isRef: boolean): KeyGroup {
  const url = group.get('Url');
  if (!url) throw malformed('it has no Url');
  const version = group.get('Version') ?? '1';
  if (version !== '1') throw new CfstoreError('UNSUPPORTED', `it has version ${quote(version)}, and only 1 is known`);
  const config: KeyGroup = new Map([
    ['url', url],
    [FLATPAK_FIELD, 'true'],
  ]);

  const encodedKey = group.get('GPGKey');
  if (encodedKey) {
    const key = decodeBase64(encodedKey);
    if (!key) throw malformed('its GPGKey is not base64');
    addKeys(config, 'gpg', parseGpgKeyFile(key));
  }
  for (const field of ['gpg-verify', 'gpg-verify-summary'])
    config.set(field, String(config.has(importedKeysField('gpg'))));

  const collection = ['DeploySideloadCollectionID', 'DeployCollectionID', 'CollectionID']
    .map((key) => group.get(key))
    .find(Boolean);
  if (collection && !encodedKey) throw malformed('it has a collection id but no GPGKey');
  const optional = { 'collection-id': collection, 'xa.title': group.get('Title'), 'xa.subset': group.get('Subset') };
  for (const [field, value] of Object.entries(optional)) if (value) config.set(field, value);

  if (isRef) {
    const id = group.get('Name');
    if (!id) throw malformed('it has no Name');
    const architecture = FLATPAK_ARCHITECTURES[process.arch] ?? process.arch;
    config.set(
      'branches',
      `${keyBoolean(group, 'IsRuntime') ? 'runtime' : 'app'}/${id}/${architecture}/${group.get('Branch') || 'master'}`,
    );
  }
  return config;
}
