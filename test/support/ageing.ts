import { lutimesSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

/** Makes every file under a folder look as if it was written this many hours ago. */
export function ageFiles(folder, hours) {
  const time = Date.now() / 1000 - 3600 * hours;
  for (const path of readdirSync(folder, { recursive: true })) lutimesSync(join(folder, path), time, time);
}
