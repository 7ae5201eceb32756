/* Runs a command with its memory capped by the kernel, page cache included, and no swap. */
import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

type Command = [program: string, ...args: string[]];

let serial = 0;

/** A new cgroup's path, and the files that limit it. Version 2 allows no limit below a cgroup that has processes. */
function describeCgroup(bytes: number): { path: string; limits: [file: string, value: number][] } {
  const own = readFileSync('/proc/self/cgroup', 'utf8');
  const name = `cfstore-test-${process.pid}-${serial++}`;
  const version1 = /^\d+:memory:(.*)$/m.exec(own)?.[1];
  if (version1 !== undefined) {
    const limits = Object.entries({ 'memory.limit_in_bytes': bytes, 'memory.memsw.limit_in_bytes': bytes });
    return { path: join('/sys/fs/cgroup/memory', version1, name), limits };
  }
  const path = join('/sys/fs/cgroup', dirname(/^0::(.*)$/m.exec(own)?.[1] ?? '/'), name);
  return { path, limits: Object.entries({ 'memory.max': bytes, 'memory.swap.max': 0 }) };
}

/** `run` gets a command that enters a new cgroup, and then becomes `command`. */
export async function within<T>(
  mebibytes: number,
  command: Command,
  run: (entering: Command) => Promise<T>,
): Promise<T> {
  const { path, limits } = describeCgroup(mebibytes * 2 ** 20);
  mkdirSync(path);
  try {
    for (const [index, [file, value]] of limits.entries()) {
      // A kernel without swap has no file for the second.
      if (index === 0 || existsSync(join(path, file))) writeFileSync(join(path, file), String(value));
    }
    return await run(['sh', '-c', 'echo $$ >"$0/cgroup.procs" && exec "$@"', path, ...command]);
  } finally {
    rmdirSync(path);
  }
}
