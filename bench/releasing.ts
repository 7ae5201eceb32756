/* What one release costs a job: among many refs, and for the desktop's small update. */
import { generateKeyPairSync } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { forEachConcurrently } from '../src/concurrency.js';
import * as gv from '../src/formats/gvariant/codecs.js';
import { type Checksum, checksumOf } from '../src/formats/ids.js';
import { commitCodec, parseCommit } from '../src/formats/ostree/commit.js';
import { ostreeObjectPath } from '../src/formats/ostree/names.js';
import { sum } from '../src/text.js';
import { s3Variables, startS3, startS3Relay } from '../test/support/s3.js';
import { type Bench, type Figure, figure } from './figures.js';
import { type Command, execute, measure, median, type Usage } from './measure.js';
import { CFSTORE } from './tools.js';

const [FEW, MANY] = [10, 3000];
const DESKTOP_REF = 'os/desktop';

interface Site extends Bench {
  /** Where the server keeps the bucket's objects, as plain files. */
  bucket: string;
  server: Awaited<ReturnType<typeof startS3>>;
  /** It logs each request, and is left out of what is timed among many refs. */
  relay: Awaited<ReturnType<typeof startS3Relay>>;
  /** A signed `publish` from a store, which reaches the bucket at `url`. */
  publish(url: string, store: string, ...args: string[]): Command;
}

export async function releasing(bench: Bench): Promise<Figure[]> {
  const [data, key] = [bench.newPath(), bench.newPath()];
  writeFileSync(key, generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }));
  const server = await startS3(data);
  const relay = await startS3Relay(server.url);
  const publish = (url: string, store: string, ...args: string[]): Command => [
    'env',
    ...Object.entries(s3Variables(url)).map(([name, value]) => `${name}=${value}`),
    ...CFSTORE,
    `--repo=${store}`,
    'publish',
    `--ed25519-sign=${key}`,
    ...args,
  ];
  try {
    const site = { ...bench, bucket: join(data, 'fleet'), server, relay, publish };
    return [...(await amongManyRefs(site)), ...(await desktopUpdate(site))];
  } finally {
    relay.close();
    await server.close();
  }
}

/** A new store with one small commit. */
async function smallRelease({ newPath }: Site, ref: string): Promise<string> {
  const [store, tree] = [newPath(), newPath()];
  mkdirSync(tree);
  writeFileSync(join(tree, 'name'), ref);
  await execute([...CFSTORE, `--repo=${store}`, 'commit', tree, `--ref=${ref}`]);
  return store;
}

/** A folder with this many refs. Each has a commit of its own, written here since thousands of `commit`s take minutes. */
async function folderWithRefs(site: Site, count: number): Promise<string> {
  const [folder, store] = [site.newPath(), await smallRelease(site, 'app/0')];
  await execute(site.publish(site.server.url, store, folder, 'app/0'));
  const first = readFileSync(join(folder, 'refs/heads/app/0'), 'latin1').trim() as Checksum;
  const commit = parseCommit(readFileSync(join(folder, ostreeObjectPath(first, 'commit'))));
  for (let n = 1; n < count; n++) {
    const bytes = gv.encode(commitCodec, { ...commit, metadata: [gv.entryOf('version', gv.string, `1.${n}`)] });
    const path = join(folder, ostreeObjectPath(checksumOf(bytes), 'commit'));
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, bytes);
    writeFileSync(join(folder, `refs/heads/app/${n}`), `${checksumOf(bytes)}\n`);
  }
  await execute(site.publish(site.server.url, store, folder));
  return folder;
}

async function upload({ server, publish, newPath }: Site, folder: string, prefix: string): Promise<string> {
  const paths = (readdirSync(folder, { recursive: true }) as string[]).filter((path) =>
    statSync(join(folder, path)).isFile(),
  );
  await forEachConcurrently(paths, 8, async (path) => {
    const answer = await server.ask(`/${prefix}/${path}`, { method: 'PUT', body: readFileSync(join(folder, path)) });
    if (!answer.ok) throw new Error(`the S3 server refuses ${path}: ${await answer.text()}`);
  });
  // The catalog knew the folder's files, and learns the bucket's.
  await execute(publish(server.url, newPath(), `s3://fleet/${prefix}`));
  return `s3://fleet/${prefix}`;
}

async function amongManyRefs(site: Site): Promise<Figure[]> {
  const { server, relay, publish, runs } = site;
  const [few, many] = [await folderWithRefs(site, FEW), await folderWithRefs(site, MANY)];
  const places = { bucket: [await upload(site, few, 'few'), await upload(site, many, 'many')], folder: [few, many] };
  await execute(publish(relay.url, await smallRelease(site, 'counted'), places.bucket[1] as string, 'counted'));
  const figures = [figure(`one more ref among ${MANY}: requests`, relay.log.length, '', 99)];

  for (const [kind, destinations] of Object.entries(places)) {
    const usages: Usage[][] = [[], []];
    for (let run = 0; run < 3 * runs; run++) {
      const store = await smallRelease(site, `new/${run}`);
      for (const [index, destination] of destinations.entries())
        usages[index]?.push(await measure(publish(server.url, store, destination, `new/${run}`)));
    }
    for (const [name, field] of [
      ['time', 'seconds'],
      ['processor time', 'processorSeconds'],
    ] as const) {
      const [amongFew = 0, amongMany = 0] = usages.map((list) => median(list.map((usage) => usage[field])));
      figures.push(
        figure(`in a ${kind}: ${name}`, amongMany, ' s'),
        figure(`against that among ${FEW}`, amongMany / amongFew, '×', kind === 'bucket' ? 2 : undefined),
      );
    }
  }
  return figures;
}

async function desktopUpdate({ desktop, ostree, bucket, relay, publish, newPath }: Site): Promise<Figure[]> {
  const [folder, store] = [newPath(), newPath()];
  await execute(['cp', '-al', desktop.archive, folder]);
  for (const name of ['deltas', 'delta-indexes', 'summary'])
    rmSync(join(folder, name), { recursive: true, force: true });
  await execute([ostree, `--repo=${folder}`, 'reset', DESKTOP_REF, desktop.v1]);
  await execute([ostree, `--repo=${folder}`, 'prune', '--refs-only']);
  await execute(publish(relay.url, store, folder));
  renameSync(folder, join(bucket, 'desktop'));
  await execute([...CFSTORE, `--repo=${store}`, 'pull', '--no-verify', '--no-deltas', desktop.archive, DESKTOP_REF]);

  relay.log.length = 0;
  const usage = await measure(publish(relay.url, store, 's3://fleet/desktop', DESKTOP_REF));
  if (!relay.log.some(({ method, key }) => method === 'PUT' && key.endsWith('/superblock')))
    throw new Error("The desktop's update was published without its delta.");
  return [
    figure("the desktop's update: downloaded", sum(relay.log, ({ received }) => received) / 1e6, ' MB', 100),
    figure('uploaded', sum(relay.log, ({ sent }) => sent) / 1e6, ' MB'),
    figure('requests', relay.log.length, ''),
    figure('processor time', usage.processorSeconds, ' s'),
    figure('peak memory', usage.peakMiB, ' MiB'),
  ];
}
