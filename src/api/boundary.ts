/* What stands between a program and each function: its options are checked, and its messages name those and not flags. */
import type { OperationEvent } from '../operation.js';
import { type Kind, readOptions, readValue } from './options.js';
import { rewordError, rewordEvent } from './wording.js';

type Operation<Result> = (...args: never[]) => Result;

/** After the function itself: the position of its options, their schema, and whether a source or a list of refs comes before them. */
type Signature = [at: number, schema: Record<string, Kind>, more?: { hasSource?: boolean; hasRefs?: boolean }];

function call<Result>(operation: Operation<Result>, [at, schema, more]: Signature, given: unknown[]): Result {
  const args = [...given];
  const options = readOptions(operation.name, schema, args[at]);
  const { onEvent } = options;
  args[at] = onEvent ? { ...options, onEvent: (event: OperationEvent): void => onEvent(rewordEvent(event)) } : options;
  if (more?.hasRefs) args[at - 1] = readValue(`the refs of ${operation.name}`, 'texts', args[at - 1] ?? []);
  if (more?.hasSource && args[1] instanceof URL) args[1] = args[1].href;
  return operation(...(args as never[]));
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
