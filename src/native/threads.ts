/** Node's pool has four threads. One stays free for a sync, a name lookup or the host program. */
export const WORK_THREADS = 3;
