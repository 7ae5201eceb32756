/* The files of /proc and /sys as kernels, systemd and container engines lay them out. test/pull/memory.test.ts has a real cgroup. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { freeMemory } from '../../src/native/free-memory.js';
import { writeTree } from '../support/ostree.js';

const MiB = 2 ** 20;
const machine = (swapMiB = 0) => ({
  'proc/meminfo': `MemTotal:        1048576 kB\nMemFree:           10240 kB\nMemAvailable:     512000 kB\nSwapFree:  ${swapMiB * 1024} kB\n`,
});
const under = (folder, files) =>
  Object.fromEntries(
    Object.entries(files).map(([name, value]) => [`sys/fs/cgroup/${folder}/memory.${name}`, `${value}\n`]),
  );
const stat = (fields) =>
  Object.entries(fields)
    .map(([name, mebibytes]) => `${name} ${mebibytes * MiB}`)
    .join('\n');
const UNIT = { 'proc/self/cgroup': '0::/system.slice/update.service\n' };
const VERSION_1 = { 'proc/self/cgroup': '5:cpu,cpuacct:/other\n4:memory:/docker/abc\n0::/\n' };
/** 100 MiB are charged, of which 80 could be dropped. Shared memory counts as `file`, and could not. */
const USED = {
  current: 100 * MiB,
  stat: stat({ anon: 10, file: 80, shmem: 10, inactive_file: 50, active_file: 20, slab_reclaimable: 10 }),
};
const NO_LIMIT = 9223372036854771712n;

test.each([
  ['nothing mounted', { other: '' }, [Infinity, 0, 'the machine']],
  ['no cgroup', machine(64), [500, 64, 'the machine']],
  [
    'a unit without a limit',
    { ...machine(), ...UNIT, ...under('system.slice/update.service', { max: 'max', high: 'max', ...USED }) },
    [500, 0, 'the machine'],
  ],
  [
    'MemoryMax=',
    { ...machine(), ...UNIT, ...under('system.slice/update.service', { max: 128 * MiB, high: 'max', ...USED }) },
    [108, 0, 'its cgroup'],
  ],
  [
    'MemoryHigh=',
    { ...machine(), ...UNIT, ...under('system.slice/update.service', { max: 'max', high: 96 * MiB, ...USED }) },
    [76, 0, 'its cgroup'],
  ],
  [
    'a limit past what the machine has',
    { ...machine(), ...UNIT, ...under('system.slice/update.service', { max: 900 * MiB, ...USED }) },
    [500, 0, 'the machine'],
  ],
  [
    "a slice's limit, which other units use up",
    {
      ...machine(),
      ...UNIT,
      ...under('system.slice/update.service', { max: 128 * MiB, ...USED }),
      ...under('system.slice', { max: 300 * MiB, current: 260 * MiB, stat: stat({ inactive_file: 30 }) }),
    },
    [70, 0, 'its cgroup'],
  ],
  [
    'MemorySwapMax=',
    {
      ...machine(64),
      ...UNIT,
      ...under('system.slice/update.service', { 'swap.max': 16 * MiB, 'swap.current': 4 * MiB }),
    },
    [500, 12, 'the machine'],
  ],
  [
    'a container with its own namespace',
    { ...machine(), 'proc/self/cgroup': '0::/\n', ...under('.', { max: 128 * MiB, ...USED }) },
    [108, 0, 'its cgroup'],
  ],
  ['a cgroup outside the namespace', { ...machine(), 'proc/self/cgroup': '0::/../../a\n' }, [500, 0, 'the machine']],
  [
    'version 1 without a limit',
    { ...machine(64), ...VERSION_1, ...under('memory/docker/abc', { limit_in_bytes: NO_LIMIT }) },
    [500, 64, 'the machine'],
  ],
  [
    'version 1, of which a container sees only its own',
    {
      ...machine(64),
      ...VERSION_1,
      ...under('memory', {
        limit_in_bytes: 128 * MiB,
        'memsw.limit_in_bytes': 160 * MiB,
        stat: stat({ rss: 1, total_cache: 90, total_rss: 20, total_shmem: 8, total_swap: 2 }),
      }),
    },
    [100, 30, 'its cgroup'],
  ],
])('%s', (_, files, [ram, swap, boundBy]) => {
  expect(freeMemory(writeTree(files))).toEqual({ ram: ram * MiB, swap: swap * MiB, boundBy });
});

test('whatever the files hold, the figures are numbers that are not negative', () => {
  const text = fc.oneof(fc.string(), fc.nat().map(String), fc.constantFrom('', 'max\n', USED.stat));
  const property = fc.property(
    fc.record({ max: text, high: text, current: text, stat: text, 'swap.max': text, 'swap.current': text }),
    (files) => {
      const { ram, swap } = freeMemory(writeTree({ ...machine(64), ...UNIT, ...under('system.slice', files) }));
      expect(Math.min(ram, swap)).toBeGreaterThanOrEqual(0);
    },
  );
  fc.assert(property, { numRuns: 100 });
});
