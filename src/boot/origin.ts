/* The system that a new version takes its /etc and /var from. */
import { existsSync, realpathSync } from 'node:fs';
import { join, relative } from 'node:path';
import { CfstoreError, ifPresent } from '../errors.js';
import type { Checksum, VerityDigest } from '../formats/ids.js';
import { argumentValue } from '../formats/loader/command-line.js';
import { servedImage } from '../store/commit-images.js';
import { commitStreamDigest, readCommitStream } from '../store/commits.js';
import { identityOf } from '../store/in-use/records.js';
import { shellWord } from '../text.js';
import { type EtcSource, etcOf } from './etc.js';
import type { BootState } from './state.js';

export interface Origin {
  etc: EtcSource;
  /** From the top of the disk. */
  var: string | undefined;
}

export function originOf(state: BootState, image: VerityDigest): Origin {
  return { etc: etcOf(image), var: state.varOf(image) };
}

/** Whether the disk is the one that this machine runs from, by whatever means it has booted. */
export function isOwnDisk({ sysroot }: BootState): boolean {
  return ['/sysroot', '/'].some((path) => ifPresent(() => identityOf(path)) === identityOf(sysroot));
}

/** The deployment of `ostree admin` that runs from this disk, if one does. */
export function findOstreeOrigin(state: BootState, commandLine: string[]): Origin | null {
  const { repository, sysroot } = state;
  const link = argumentValue(commandLine, 'ostree');
  if (!link || !existsSync(join(sysroot, 'ostree/deploy'))) return null;
  const path = ifPresent(() => relative(sysroot, realpathSync(join(sysroot, link)))) ?? '';
  const [, stateroot, commit] = /^(ostree\/deploy\/[^/]+)\/deploy\/([0-9a-f]{64})\.\d+$/.exec(path) ?? [];
  if (!commit) {
    if (!isOwnDisk(state)) return null;
    throw new CfstoreError(
      'UNSUPPORTED',
      'the running deployment of ostree is no longer where ostree= says',
      'Restart the machine, and deploy then.',
    );
  }
  const isStored = commitStreamDigest(repository, commit as Checksum);
  const image = isStored && servedImage(repository, readCommitStream(repository, commit as Checksum).namedRefs);
  if (!image) {
    const remedy = `Run "cfstore pull ${shellWord(join(sysroot, 'ostree/repo'))} ${commit}" first.`;
    throw new CfstoreError('NOT_FOUND', 'finding the changes to /etc needs the commit that ostree has booted', remedy);
  }
  return { etc: { image, directory: `${path}/etc`, isComplete: true }, var: `${stateroot}/var` };
}
