import type { Checksum } from '../../formats/ids.js';
import { printable } from '../../text.js';

/** Something that a problem keeps from working. */
export interface Affected {
  /** An entry, such as `streams/ostree-commit-…`. */
  entry: string;
  commit: Checksum | null;
  refs: string[];
  /** Paths inside the commit. */
  paths: string[];
  /** The OSTree checksums of what is wrong there. */
  objects: Checksum[];
}

export interface Problem {
  /** A path from the repository's root. */
  subject: string;
  message: string;
  affected: Affected[];
}

/** Collects problems, once each however many things they affect. */
export class Findings {
  readonly #problems = new Map<string, Problem>();

  add(subject: string, message: string, affected?: Affected): void {
    const key = `${subject}\0${message}`;
    const problem = this.#problems.get(key) ?? { subject, message: printable(message), affected: [] };
    this.#problems.set(key, problem);
    if (affected) problem.affected.push(affected);
  }

  list(): Problem[] {
    return [...this.#problems.values()];
  }
}
