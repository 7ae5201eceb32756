/* The machines that a release is built for, and the Node that goes into its single files. */
import { npmPackage } from './downloads.js';

/** Node 26 would also need libatomic on the target. */
export const NODE_VERSION = '24.24.0';
/** RHEL 9's. The addon may use nothing newer. */
export const OLDEST_GLIBC = '2.34';

export interface Target {
  /** As `process.arch` has it. */
  arch: string;
  /** As `uname -m`, RPM and QEMU have it. */
  machine: string;
  debianArch: string;
  /** From `npm view node-linux-ARCH@VERSION dist.integrity`. */
  nodeSha512: string;
}

export const TARGETS: Target[] = [
  {
    arch: 'x64',
    machine: 'x86_64',
    debianArch: 'amd64',
    nodeSha512: 'xYN4A7XAcYxmqIBttSk7fqc+bJzsZoID7vOkRt0Q15P21Sjc9NdoOQWk94YYs8LQNaCUhN7P0Kz0quC7Q6+/TA==',
  },
  {
    arch: 'arm64',
    machine: 'aarch64',
    debianArch: 'arm64',
    nodeSha512: 'pxQg6NSyNSbDkc/kp1M+AiVWL5piml+GwA7qVlho/cwdJ/7EHbxWGlyM4rnaDtsSN6opRIRQb3mt0tzoslDotQ==',
  },
];

/** The folder that has Node's `bin`, `include` and `LICENSE`. */
export function nodeFor(target: Target): string {
  return npmPackage(`node-linux-${target.arch}@${NODE_VERSION}`, target.nodeSha512);
}

/** The command that runs the target's Node on this machine. */
export function nodeCommand(target: Target): [program: string, ...args: string[]] {
  const node = `${nodeFor(target)}/bin/node`;
  if (target.arch === process.arch) return [node];
  return [`qemu-${target.machine}-static`, '-L', `/usr/${target.machine}-linux-gnu`, node];
}

/** Debian's name for `gcc` or one of the binutils, whether or not the target is this machine. */
export function toolFor(target: Target, tool: string): string {
  return `${target.machine}-linux-gnu-${tool}`;
}
