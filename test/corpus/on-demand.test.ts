/* A real Debian system boots from a mount that has none of its files yet. */
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { setUpCorpus } from '../../bench/setup.js';
import { fsck, listRefs, publish, pull } from '../../src/index.js';
import { machine, needsOnDemand } from '../on-demand/site.js';
import { writeTree } from '../support/ostree.js';
import { run, start } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';
import { serveWithNginx } from '../support/serve.js';

const { corpus, commits } = setUpCorpus();

const UNIT = `[Unit]
After=multi-user.target
[Service]
Type=oneshot
ExecStart=sh -c "systemctl is-active multi-user.target >/booted; python3 -c 'import ssl; print(6 * 7)' >>/booted"
ExecStopPost=systemctl poweroff --no-block
`;

test('systemd-nspawn boots os/base on demand, and the rest then arrives', { timeout: 900_000 }, async (context) => {
  needsOnDemand(context, 'nginx', 'systemd-nspawn');
  const [served, folder] = [join(scratch(), 'served'), scratch()];
  run('sh', '-c', 'cp -al "$0" "$1" 2>/dev/null || cp -aT "$0" "$1"', corpus, served);
  await publish(null, served, [], { deltas: ['none'] });
  const client = await machine({ server: await serveWithNginx(served) }, { trust: { verify: false } });
  const upper = { upperdir: directoryIn(folder, 'upper'), workdir: directoryIn(folder, 'work') };
  const { image } = await client.mount({ ...upper, background: false }, 'origin:os/base');

  writeTree({ 'etc/systemd/system/check.service': UNIT }, client.target);
  const container = start('systemd-nspawn', [
    ...['--quiet', '--register=no', '--keep-unit', '--private-network', '--console=pipe', '--link-journal=no'],
    ...[`--directory=${client.target}`, '--boot', '--', 'systemd.wants=check.service', 'systemd.firstboot=off'],
  ]);
  onTestFinished(() => void container.child.kill());
  const { status, stderr } = await container.done;
  expect(status, stderr).toBe(0);
  expect(String(await client.read('booted'))).toBe('active\n42\n');
  const { bytes, totalBytes } = await client.pending();
  expect(bytes).toBeLessThan(totalBytes / 4);

  await client.mount({ replace: true }, 'origin:os/base');
  await client.serverEnded();
  expect(await listRefs(client.repository)).toEqual([{ name: 'origin:os/base', commit: commits.v2 }]);
  expect((await fsck(client.repository)).problems).toEqual([]);
  expect((await pull(await newRepository(), corpus, ['os/base'])).targets).toMatchObject([{ image }]);
});
