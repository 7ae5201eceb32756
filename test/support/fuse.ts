import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DROP_OTHER_MOUNTS } from './mounts.js';
import { needs } from './needs.js';
import { ordinaryUser } from './user.js';

/**
 * An ordinary user who may use FUSE. Where no udev runs, /dev/fuse is root's alone, so each script gets a mount
 * namespace with a node of its own. It runs as root, and `as_user` runs a command as the user.
 */
export function fuseUser(context, variables) {
  needs(context, 'root', 'mount', 'fusermount3', 'unshare', 'setpriv', 'findmnt');
  const user = ordinaryUser(variables);
  const prelude = `
    ${DROP_OTHER_MOUNTS}
    mkdir -p ../dev && mount -t tmpfs dev ../dev && mknod -m 666 ../dev/fuse c 10 229 && mount --bind ../dev/fuse /dev/fuse
    trap 'findmnt -rn -o TARGET -t fuse.cfstore | xargs -r umount -l || true' EXIT
    as_user() { setpriv --reuid=${user.uid} --regid=${user.uid} --clear-groups "$@"; }
    chown -hR ${user.uid}:${user.uid} .`;
  return {
    home: user.home,
    run(script) {
      writeFileSync(join(user.home, '../script'), `${prelude}\n${script}`);
      return user.asRoot('unshare --mount --propagation private bash -euo pipefail ../script');
    },
  };
}

/** Shell commands that print every name under the current directory, with all that there is to know of it. */
export const DESCRIBE_TREE = `{
  find . -printf '%p %y %m %U:%G %s %n %T@ %l\\n' | sort
  find . -type f -print0 | sort -z | xargs -0 sha256sum
  find . -print0 | sort -z | xargs -0 getfattr -h -d -e hex -m '^(user|security|system)\\.'
}`;

/** Defines `kill_server DIR [fusermount3]`, which kills the server of a mount, and first its fusermount3 if that is named. */
export const KILL_SERVER = `kill_server() {
  local server=$(grep -ls "target.:.$PWD/$1[^a-z]" /proc/[0-9]*/cmdline | cut -d/ -f3)
  kill -9 \${2:+$(cat /proc/$server/task/$server/children)} $server
  while grep -qs serve-fuse /proc/$server/cmdline || [ "$(ls /proc/$server/task 2>/dev/null | wc -l)" -gt 1 ]; do sleep 0.05; done
}`;
