/* A machine's life: an update, a version that fails its health check, and one with no init. */
import { expect } from 'vitest';
import { documentedScript } from '../support/manual.js';

/** The rows of `status` for the deployed versions, without their ids. */
const DEPLOYED = `cfstore status | sed -n '/^Deployed/,/^$/p' | grep '  ' | sed -E 's/ +[0-9a-f]{12}[^ ]*//; s/ +/ /g; s/ $//'`;
const UPDATE = 'systemctl start cfstore-deploy@fleet.service';
/** It has to restart the machine, or the script fails. */
const RESTART = 'systemctl --no-block start cfstore-reboot.service; exec sleep 900';

/** With `cutsPower`, the first version is never shut down, so the second has to fetch its late changes. */
export async function liveThroughUpdates(boot, system, { isSealed, cutsPower }) {
  await system.release(2);
  const first = await boot(`cat /usr/lib/version; grep -c verity=require /proc/mounts || true; ${DEPLOYED}
    touch /sysroot/file /usr/file 2>&1 | grep -c Read-only; cfstore boot pending || true
    touch /tmp/file; echo early >/etc/early; rm /etc/motd; touch /etc/version; echo one >/var/log/kept
    ${documentedScript('booting', 'enable', { '--now': '--quiet' })}
    ${UPDATE}; ${DEPLOYED}; cfstore deploy | sed 's/^[^ ]* //'
    echo late >/etc/late; rm /etc/early; systemctl --quiet disable cfstore-reboot.timer cfstore-deploy@fleet.timer cfstore-gc.timer
    ${cutsPower ? 'sync; poweroff -f 2>/dev/null' : RESTART}`);
  expect
    .soft(first.lines)
    .toEqual([
      '1',
      isSealed ? '1' : '0',
      'good v1 booted',
      '2',
      'no new version waits',
      'trying v2 boots next, 3 tries left',
      'good v1 booted',
      '(v2) is deployed already; it boots at the next restart',
    ]);

  await system.release(3);
  const second =
    await boot(`cat /usr/lib/version /etc/version /etc/late /var/log/kept; grep -c ^app: /etc/passwd; ${DEPLOYED}
    cfstore changes | grep -E 'etc/(early|late|motd|version)$'; journalctl -b -q -u cfstore-etc | grep -c 'took .* changes' || true
    systemctl list-units --failed --plain --no-legend | grep -E 'cfstore|bless' || true
    ${UPDATE}; ${RESTART}`);
  expect
    .soft(second.lines)
    .toEqual([
      '2',
      '2',
      'late',
      'one',
      '1',
      'good v2 booted',
      'good v1',
      'A    /etc/late',
      'D    /etc/motd',
      cutsPower ? '1' : '0',
    ]);

  await system.release(4);
  const unhealthy = 'its boot was not complete, and these units failed:';
  const third = await boot(
    `cat /usr/lib/version; ${DEPLOYED}; cfstore -q deploy --skip-failed; cfstore boot pending || true
    cfstore -q pull fleet; cfstore -q deploy --tries 1 2>&1 | grep -c 'lacks /sbin/init'; ${RESTART}`,
    { failures: 3 },
  );
  for (const shown of third.failed) expect.soft(shown).toContain(unhealthy);
  expect
    .soft(third.lines)
    .toEqual([
      '2',
      expect.stringMatching(`^failed v3 ${unhealthy}.* health.service`),
      'good v2 booted',
      'no new version waits',
      '1',
    ]);

  const last = await boot(
    `cat /usr/lib/version /etc/late; ${DEPLOYED}; cfstore -q gc --keep 0; cfstore -q fsck --quick; poweroff -f 2>/dev/null`,
    { failures: 1 },
  );
  expect.soft(last.failed[0]).toContain('cannot boot: the image has no init');
  expect
    .soft(last.lines)
    .toEqual([
      '2',
      'late',
      'failed v4 the image has no init',
      'good v2 booted',
      expect.stringMatching(`^failed v3 released; ${unhealthy}`),
    ]);
}
