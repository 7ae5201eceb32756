/* How much memory the kernel could give this process. Node's own figure counts the page cache as used. */
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ifPossible } from '../errors.js';

const UNLIMITED = Number.POSITIVE_INFINITY;

/** In bytes. Infinity where nothing is known. */
export interface FreeMemory {
  ram: number;
  swap: number;
  /** Which has the least RAM to give. */
  boundBy: 'the machine' | 'its cgroup';
}

type Room = Omit<FreeMemory, 'boundBy'>;

function read(...path: string[]): string {
  return ifPossible(() => readFileSync(join(...path), 'latin1'), '');
}

/** From lines of a name and a number. */
function field(text: string, name: string): number | undefined {
  const [, amount, unit] = new RegExp(`^${name}:?\\s+(\\d+)( kB)?$`, 'm').exec(text) ?? [];
  return amount === undefined ? undefined : Number(amount) * (unit ? 1024 : 1);
}

function total(text: string, ...names: string[]): number {
  return names.reduce((bytes, name) => bytes + (field(text, name) ?? 0), 0);
}

/** Undefined for a file that is absent, or says `max` in either version's way. */
function amountIn(folder: string, file: string): number | undefined {
  const text = read(folder, file).trim();
  return /^\d{1,15}$/.test(text) ? Number(text) : undefined;
}

function limitIn(folder: string, file: string): number {
  return amountIn(folder, file) ?? UNLIMITED;
}

function roomInVersion1(folder: string): Room {
  const limit = limitIn(folder, 'memory.limit_in_bytes');
  if (limit === UNLIMITED) return { ram: UNLIMITED, swap: UNLIMITED };
  const stat = read(folder, 'memory.stat');
  return {
    ram: limit - total(stat, 'total_rss', 'total_shmem'),
    swap: limitIn(folder, 'memory.memsw.limit_in_bytes') - limit - total(stat, 'total_swap'),
  };
}

function roomInVersion2(folder: string): Room {
  // Past `memory.high` nothing is killed, but without swap it comes to a crawl.
  const limit = Math.min(limitIn(folder, 'memory.max'), limitIn(folder, 'memory.high'));
  const swap = limitIn(folder, 'memory.swap.max') - (amountIn(folder, 'memory.swap.current') ?? 0);
  if (limit === UNLIMITED) return { ram: UNLIMITED, swap };
  const reclaimable = total(read(folder, 'memory.stat'), 'active_file', 'inactive_file', 'slab_reclaimable');
  return { ram: limit - Math.max(0, (amountIn(folder, 'memory.current') ?? 0) - reclaimable), swap };
}

/** Of this process's cgroup and each above it. In a container, only the top of that path may be mounted. */
function roomInCgroups(root: string): Room[] {
  const own = read(root, 'proc/self/cgroup');
  const version1 = /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(\/.*)$/m.exec(own)?.[1];
  const rooms: Room[] = [];
  // `join` takes out any `..`, which the path of a cgroup outside this namespace has.
  for (let path = join(version1 ?? /^0::(\/.*)$/m.exec(own)?.[1] ?? '/'); ; path = dirname(path)) {
    const folder = join(root, 'sys/fs/cgroup', version1 ? 'memory' : '', path);
    rooms.push(version1 ? roomInVersion1(folder) : roomInVersion2(folder));
    if (path === '/') return rooms;
  }
}

/** `root` is where `proc` and `sys` are. */
export function freeMemory(root = '/'): FreeMemory {
  const machine = read(root, 'proc/meminfo');
  const available = field(machine, 'MemAvailable') ?? UNLIMITED;
  const rooms = roomInCgroups(root);
  const ram = Math.min(available, ...rooms.map((room) => room.ram));
  const swap = Math.min(field(machine, 'SwapFree') ?? 0, ...rooms.map((room) => room.swap));
  return { ram: Math.max(0, ram), swap: Math.max(0, swap), boundBy: ram < available ? 'its cgroup' : 'the machine' };
}

/** What this process holds that is no file's. */
export function ownMemory(): number {
  return field(read('/proc/self/status'), 'RssAnon') ?? 0;
}
