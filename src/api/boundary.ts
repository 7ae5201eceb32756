/* What stands between a program and each function: its options are checked, and its messages name those and not flags. */

import { CfstoreError } from '../errors.js';
import type { OperationEvent } from '../operation.js';
import { readValue } from '../options/check.js';
import type { TableName } from '../options/table.js';
import { readOptions } from './options.js';
import { rewordError, rewordEvent } from './wording.js';

type Operation<Result> = (...args: never[]) => Result;

/** An argument that comes before the options. `?` makes it optional, and `other` is for the function itself to check. */
type Parameter = `${'repository' | 'text' | 'name' | 'path'}${'' | '?'}` | 'refs' | 'other';
type Signature = [parameters: Parameter[], table?: TableName];

function readArgument(label: string, parameter: Parameter, given: unknown): unknown {
  if (parameter === 'other') return given;
  if (parameter === 'refs') return readValue(label, { kind: 'text', many: true }, given ?? []);
  if (parameter.endsWith('?') && (given === undefined || given === null))
    return parameter === 'repository?' ? null : undefined;
  const kind = parameter.replace('?', '') as 'repository' | 'text' | 'name' | 'path';
  if (kind !== 'repository') return readValue(label, { kind }, given);
  if (typeof Object(given).path === 'string') return given;
  throw new CfstoreError('USAGE', `${label} must be a repository`, 'Get one from openRepository or initRepository.');
}

function call<Result>(
  operation: Operation<Result>,
  [parameters, table = 'operation']: Signature,
  given: unknown[],
): Result {
  const { name } = operation;
  const options = readOptions(name, table, given[parameters.length]);
  const { onEvent } = options;
  if (onEvent) options.onEvent = (event: OperationEvent): void => onEvent(rewordEvent(event));
  const args = parameters.map((parameter, at) => readArgument(`argument ${at + 1} of ${name}`, parameter, given[at]));
  return operation(...([...args, options] as never[]));
}

function named<Wrapped>({ name }: Operation<unknown>, wrapper: (...args: unknown[]) => unknown): Wrapped {
  return Object.defineProperty(wrapper, 'name', { value: name }) as Wrapped;
}

export function exposeAsync<Wrapped extends Operation<Promise<unknown>>>(
  operation: Wrapped,
  ...signature: Signature
): Wrapped {
  return named(operation, async (...args) => {
    try {
      return await call(operation, signature, args);
    } catch (error) {
      throw rewordError(error);
    }
  });
}

export function exposeSync<Wrapped extends Operation<unknown>>(operation: Wrapped, ...signature: Signature): Wrapped {
  return named(operation, (...args) => {
    try {
      return call(operation, signature, args);
    } catch (error) {
      throw rewordError(error);
    }
  });
}

export function exposeGenerator<Wrapped extends Operation<AsyncGenerator>>(
  operation: Wrapped,
  ...signature: Signature
): Wrapped {
  return named(operation, async function* (...args): AsyncGenerator {
    try {
      yield* call(operation, signature, args);
    } catch (error) {
      throw rewordError(error);
    }
  });
}
