/**
 * Counts a hit in `map`, and moves it ahead of those `maps` that have had fewer. Searching a map costs a few reads
 * of memory that no CPU cache has, and the map that has answered most is the likeliest to answer next.
 */
export function countHit<T extends { hits: number }>(maps: T[], map: T): void {
  map.hits++;
  let at = maps.indexOf(map);
  for (; at > 0 && (maps[at - 1] as T).hits < map.hits; at--) maps[at] = maps[at - 1] as T;
  maps[at] = map;
}
