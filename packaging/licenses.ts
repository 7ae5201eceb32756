/* The licences of all that the single file holds, as one text. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Scripts } from './single-file/scripts.js';
import { NODE_VERSION } from './targets.js';
import { ROOT } from './tools.js';

const INTRODUCTION = `The cfstore executable holds cfstore, Node.js and the npm packages below, each under its own licence.

The packages are used unchanged, and npm's registry has the source of each. To use another version of one, such as
OpenPGP.js under the LGPL, install it in cfstore's source tree and run "npm run package".
`;

function section(title: string, text: string): string {
  return `${'='.repeat(79)}\n${title}\n${'='.repeat(79)}\n\n${text.trim()}\n`;
}

function licenseIn(folder: string): string {
  return readFileSync(join(folder, 'LICENSE'), 'utf8');
}

function packageSection(folder: string): string {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  return section(`${name} ${version} (${license})`, licenseIn(folder));
}

export function collectLicenses({ modules, packages }: Scripts, nodeFolder: string): string {
  const notices = new Set([...modules.values()].flatMap((code) => code.match(/\/\*! .*?\*\//gs) ?? []));
  return [
    INTRODUCTION,
    packageSection(ROOT),
    section(`Node.js ${NODE_VERSION}`, licenseIn(nodeFolder)),
    ...packages.map(packageSection),
    section('Notices within those packages', [...notices].join('\n')),
    section('The GPL, to which the LGPL refers', readFileSync('/usr/share/common-licenses/GPL-3', 'utf8')),
  ].join('\n');
}
