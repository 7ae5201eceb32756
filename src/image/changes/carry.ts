/* Turns someone's changes to one image into an upper directory for another. /etc and writable mounts both go through here. */
import { type ByteString, decodeName, encodeUtf8, toBuffer } from '../../formats/bytes.js';
import { MAX_NAME } from '../../formats/inode.js';
import { type OperationOptions, warn } from '../../operation.js';
import { objectSize } from '../../store/objects.js';
import { plural, quote } from '../../text.js';
import { findChanges, hasChanges, type LocalChange, nameOf } from './compare.js';
import { childrenOf, type Entry, isDirectory, isSame, shippedEntry } from './entry.js';
import { type UpperNode, writeUpper } from './write.js';

const SAVED_SUFFIX = '.cfstore-saved';
const MAX_WARNINGS = 20;

/** A path that both the machine and the new image have changed. */
export interface Conflict {
  path: string;
  /**
   * `kept`: the machine's file hides the image's. `deleted`: it stays deleted. `moved`: one is a directory and the other is
   * not, so the image's shows and the machine's is at `savedAs`. `replaced` and `dropped`: the file got only a new
   * mode, owner or name, and its old content is no longer stored, so it has the new image's, or is gone.
   */
  outcome: 'kept' | 'deleted' | 'moved' | 'replaced' | 'dropped';
  savedAs: string | null;
}

export interface Carry {
  /** What goes before a path in a message. */
  prefix: string;
  /** Whether the old upper directory is about to be deleted, so that its files can be linked and need no copy. */
  takesFiles: boolean;
  /** True if the changes were found against the new image, for want of the old one. */
  isBaseUnknown?: boolean;
}

/** Makes `directory`, which shows `changes` on top of `next`. With no directory, it only finds the conflicts. */
export function carryChanges(changes: LocalChange, next: Entry, directory: string | null, carry: Carry): Conflict[] {
  const planner = new UpperPlanner(next, carry);
  const attributes = (changes.differs && changes.entry) || next;
  const root = { name: '', entry: attributes, children: planner.planChildren(changes, next) };
  if (directory !== null) writeUpper(toBuffer(encodeUtf8(directory)), root, carry);
  return planner.conflicts;
}

class UpperPlanner {
  readonly conflicts: Conflict[] = [];
  readonly #root: Entry;
  readonly #carry: Carry;

  constructor(root: Entry, carry: Carry) {
    this.#root = root;
    this.#carry = carry;
  }

  /** `next` is what the new image has in the parent's place. */
  planChildren(parent: LocalChange, next: Entry | null): UpperNode[] {
    const shipped = childrenOf(next);
    const taken = new Set<string>([...shipped.keys(), ...parent.children.map(nameOf)]);
    return parent.children.flatMap((change) => {
      const { entry, base } = change;
      const name = nameOf(change);
      const theirs = shipped.get(name);
      if (!theirs) return entry ? this.#plan(change, entry, name, null) : [];
      if (!entry) {
        const isInDoubt = this.#carry.isBaseUnknown && parent.entry?.lowerPath === null;
        if (isInDoubt || hasChanges(findChanges(theirs, base))) this.#note(change, 'deleted');
        return { name, entry: null, children: [] };
      }
      // If it was the user who changed the type, the user's type stays.
      const isNewType = !base || isDirectory(base) !== isDirectory(theirs);
      if (isNewType && isDirectory(theirs) !== isDirectory(entry)) {
        const saved = this.#plan(change, entry, unusedName(name, taken), null);
        for (const node of saved) this.#note(change, 'moved', `${parent.path}/${node.name}`);
        return saved;
      }
      // A directory of the user's hides only the attributes of the image's, and a file all that is below it.
      const hasNews = (): boolean =>
        isDirectory(entry) ? !(base && isSame(theirs, base)) : hasChanges(findChanges(theirs, base));
      if (change.differs && !isLost(entry) && hasNews() && !isSame(theirs, entry)) this.#note(change, 'kept');
      return this.#plan(change, entry, name, theirs);
    });
  }

  /** Empty if there is nothing to write, as for a directory that held only deletions and that the image has dropped. */
  #plan(change: LocalChange, entry: Entry, name: string, theirs: Entry | null): UpperNode[] {
    if (isLost(entry)) return this.#planSuccessor(change, entry, name);
    const children = isDirectory(entry) ? this.planChildren(change, theirs) : [];
    if (change.differs) return [{ name, entry, children }];
    return children.length > 0 ? [{ name, entry: theirs ?? entry, children }] : [];
  }

  /** For a file that got only a new mode, owner or name, and whose bytes gc has taken with the old image. */
  #planSuccessor(change: LocalChange, entry: Entry, name: string): UpperNode[] {
    const { content, size = 0 } = (entry.lowerPath !== null && shippedEntry(this.#root.lower, entry.lowerPath)) || {};
    this.#note(change, content ? 'replaced' : 'dropped');
    return content ? [{ name, entry: { ...entry, content, size }, children: [] }] : [];
  }

  #note({ path }: LocalChange, outcome: Conflict['outcome'], savedAs?: string): void {
    this.conflicts.push({ path: this.#shown(path), outcome, savedAs: savedAs ? this.#shown(savedAs) : null });
  }

  #shown(path: string): string {
    return this.#carry.prefix + decodeName(path);
  }
}

function isLost({ content, lower }: Entry): boolean {
  return (
    content?.kind === 'lost' || (content?.kind === 'object' && objectSize(lower.repository, content.digest) === null)
  );
}

function unusedName(name: ByteString, taken: Set<string>): string {
  for (let count = 1; ; count++) {
    const suffix = count === 1 ? SAVED_SUFFIX : `${SAVED_SUFFIX}-${count}`;
    const candidate = name.slice(0, MAX_NAME - suffix.length) + suffix;
    if (taken.has(candidate)) continue;
    taken.add(candidate);
    return candidate;
  }
}

function describeConflict({ path, outcome, savedAs }: Conflict): string {
  switch (outcome) {
    case 'kept':
      return `${quote(path)} stays as it was changed here, and hides the new image's version`;
    case 'deleted':
      return `${quote(path)} stays deleted, though the new image has changed it`;
    case 'moved':
      return `${quote(path)} has another type in the new image, so what was changed here is now ${quote(savedAs ?? '')}`;
    case 'replaced':
      return `${quote(path)} keeps its mode, owner and name, but has the new image's content: the old is no longer stored`;
    case 'dropped':
      return `${quote(path)} is gone: it had only a new mode, owner or name, and its content is no longer stored`;
  }
}

/** `changes` shows the paths that are left out, but not what became of the others, so all of those are named. */
export function warnOfConflicts(conflicts: Conflict[], options: OperationOptions): void {
  const unnamed = new Set(
    conflicts.filter(({ outcome }) => outcome === 'kept' || outcome === 'deleted').slice(MAX_WARNINGS),
  );
  for (const conflict of conflicts) if (!unnamed.has(conflict)) warn(options, describeConflict(conflict));
  if (unnamed.size > 0)
    warn(
      options,
      `${plural(unnamed.size, 'more change')} made here hide what the new image has; "cfstore changes" lists all`,
    );
}
