/* FUSE mounts under the real systemd. The guide in docs/running.md has the kernel's mounts under it. */
import { expect, test } from 'vitest';
import { systemdMachine } from '../support/container.js';
import { KILL_SERVER } from '../support/fuse.js';
import { needs } from '../support/needs.js';
import { ordinaryUser } from '../support/user.js';

test("a mount unit ends with its server, and a user's update leaves the mount that it switched", {
  timeout: 180_000,
}, async (context) => {
  needs(context, 'fusermount3', 'setpriv');
  const { status, stdout, stderr } = await systemdMachine(context, ordinaryUser()).sh(`${KILL_SERVER}
    [ -e /dev/fuse ] || mknod -m 666 /dev/fuse c 10 229
    mkdir -p /srv/tree /srv/mnt /etc/cfstore /etc/systemd/system/cfstore-update@fleet.service.d; cd /srv; chown -R nobody .
    export CFSTORE_REPO=/srv/repo; echo CFSTORE_REPO=/srv/repo >/etc/cfstore/environment
    as_user() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
    release() { echo $1 >tree/id; as_user cfstore -q --repo source commit tree --ref app >/dev/null; as_user cfstore -q --repo source publish site app; }
    release one; as_user cfstore -q remote add fleet /srv/site --no-verify; as_user cfstore -q pull fleet app
    as_user cfstore -q mount app mnt; release two
    printf '[Service]\\nUser=nobody\\nExecStartPost=/usr/bin/env cfstore mount --replace app /srv/mnt\\n' >/etc/systemd/system/cfstore-update@fleet.service.d/user.conf
    echo 'app /app cfstore repo=/srv/repo,fuse,noauto 0 0' >/etc/fstab; systemctl daemon-reload
    systemctl start cfstore-update@fleet.service; as_user cat mnt/id

    systemctl start app.mount; systemctl reload app.mount; ls /app
    mount -o remount,noexec /app; : >/etc/fstab; mount -o remount,nosymfollow /app; findmnt -n -o VFS-OPTIONS /app
    PWD= kill_server app; while systemctl -q is-active app.mount; do sleep 0.05; done; ls /app`);
  expect({ status, stdout }, stderr).toEqual({
    status: 0,
    stdout: 'two\nid\nro,nosuid,nodev,noexec,relatime,nosymfollow\n',
  });
});
