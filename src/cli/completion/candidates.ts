/* What can come next on a command line, worked out from the command definitions. */
import type { Argument, Command, Option } from 'commander';
import { rethrowUnexpected } from '../../errors.js';
import { printable } from '../../text.js';
import { REVISION, SOURCE, subcommandsOf } from '../help.js';
import { storedPaths, storedRefs, storedRemotes } from './stored.js';

export interface Completion {
  /** Whether the shell should offer file names too. */
  files: boolean;
  candidates: [text: string, description?: string][];
}

interface Position {
  command: Command;
  operands: string[];
  /** The option whose value comes next. */
  awaiting: Option | undefined;
  optionsEnded: boolean;
  repo: string | undefined;
}

/** The last of `words` is the one being typed. */
export async function complete(program: Command, words: string[]): Promise<Completion> {
  const current = words.at(-1) ?? '';
  const { files, candidates } = await offers(follow(program, words.slice(0, -1)), current).catch(
    (error): Completion => {
      // No repository, or a locked one, is no reason to disturb someone who is typing.
      rethrowUnexpected(error);
      return { files: false, candidates: [] };
    },
  );
  return { files, candidates: candidates.filter(([text]) => text.startsWith(current) && printable(text) === text) };
}

function optionsOf(command: Command): Option[] {
  const help = command.createHelp();
  return [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)];
}

function findOption(command: Command, flag: string): Option | undefined {
  return optionsOf(command).find(({ long, short }) => flag === long || flag === short);
}

function follow(program: Command, words: string[]): Position {
  const at: Position = { command: program, operands: [], awaiting: undefined, optionsEnded: false, repo: undefined };
  for (const word of words) {
    if (at.awaiting) {
      if (at.awaiting.long === '--repo') at.repo = word;
      at.awaiting = undefined;
    } else if (word.startsWith('-') && !at.optionsEnded) {
      at.optionsEnded = word === '--';
      if (word.startsWith('--repo=')) at.repo = word.slice('--repo='.length);
      const option = findOption(at.command, word);
      if (option?.required) at.awaiting = option;
    } else {
      const child = subcommandsOf(at.command).find((command) => command.name() === word);
      if (child) at.command = child;
      else at.operands.push(word);
    }
  }
  return at;
}

async function offers(at: Position, current: string): Promise<Completion> {
  const { command, operands } = at;
  if (at.awaiting) return optionValues(at, at.awaiting, '');
  if (current.startsWith('-') && !at.optionsEnded) {
    const flag = current.slice(0, Math.max(0, current.indexOf('=')));
    const option = findOption(command, flag);
    if (option) return optionValues(at, option, `${flag}=`);
    return {
      files: false,
      candidates: optionsOf(command).map(({ long, flags, description }) => [long ?? flags, description]),
    };
  }
  if (command.commands.length > 0)
    return { files: false, candidates: subcommandsOf(command).map((child) => [child.name(), child.description()]) };
  const last = command.registeredArguments.at(-1);
  const argument = command.registeredArguments[operands.length] ?? (last?.variadic ? last : undefined);
  return argument ? argumentValues(at, argument, current) : plain([]);
}

function plain(texts: readonly string[], files = false): Completion {
  return { files, candidates: texts.map((text) => [text]) };
}

async function optionValues({ repo }: Position, option: Option, prefix: string): Promise<Completion> {
  const values = option.argChoices ?? (option.long === '--remote' ? await storedRemotes(repo) : []);
  return plain(
    values.map((value) => prefix + value),
    /<(file|dir|source)>/.test(option.flags),
  );
}

/** An argument's description says what kind it is. Any that is not known here gets file names. */
async function argumentValues({ repo, operands }: Position, argument: Argument, current: string): Promise<Completion> {
  const { argChoices, description } = argument;
  if (argChoices) return plain(argChoices);
  if (description.includes(REVISION) || description.startsWith('the ref')) return plain(await storedRefs(repo));
  if (description === 'the remote') return plain(await storedRemotes(repo));
  if (description === SOURCE) return plain(await storedRemotes(repo), true);
  if (description.includes('in the commit')) return plain(await storedPaths(repo, operands[0] ?? '', current));
  return plain([], true);
}
