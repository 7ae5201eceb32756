/* Systems in OSTree's layout that really boot, made of Debian's systemd and kernel, and of this build of cfstore. */
import { generateKeyPairSync } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { nodeFor, TARGETS, toolFor } from '../../packaging/targets.js';
import { commitDirectory, publish } from '../../src/index.js';
import { debianRoot } from '../package/roots.js';
import { documentedScript } from '../support/manual.js';
import { writeTree } from '../support/ostree.js';
import { ROOT, run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';

export const FAT_MODULES = ['vfat', 'nls_cp437', 'nls_ascii', 'nls_utf8'];
const DISK_MODULES = ['crc32c_generic', 'virtio_pci', 'virtio_blk', 'ext4'];
const MODULES = [
  ...DISK_MODULES,
  ...FAT_MODULES,
  'erofs',
  'overlay',
  'loop',
  'autofs4',
  'efivarfs',
  '9p',
  '9pnet_virtio',
];

const inShell = (cwd, script, ...args) => run('bash', '-euc', `cd "$0"\n${script}`, cwd, ...args);

/** Once the version is good, it runs the script that the test has left in the shared folder. */
const GUEST = {
  'usr/lib/systemd/system/guest.service': `[Unit]
Requires=cfstore-bless.service
After=cfstore-bless.service multi-user.target
[Service]
ExecStart=/bin/sh /usr/lib/guest
`,
  'usr/lib/systemd/system/multi-user.target.d/guest.conf': '[Unit]\nWants=guest.service\n',
  'usr/lib/guest': `mkdir /run/host; modprobe -a 9pnet_virtio 9p; mount -t 9p -o trans=virtio,msize=1048576 host /run/host
sh -e /run/host/script >/run/host/output 2>&1 || { journalctl -b -n 60 >>/run/host/output; poweroff -f; }
`,
  'usr/lib/systemd/system.conf.d/slow.conf': '[Manager]\nDefaultTimeoutStartSec=15min\nDefaultDeviceTimeoutSec=15min\n',
};

/** As meta-updater's: it mounts the disk, leaves the rest to ostree-prepare-root, and has no modules for the image. */
const SHELL_INIT = `#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
export PATH=/bin:/usr/lib/ostree
mount -t proc proc /proc; mount -t devtmpfs dev /dev; mount -t tmpfs run /run
for module in /modules/*; do insmod $module; done
until [ -e /dev/vda2 ]; do sleep 1; done
mount -o ro /dev/vda2 /sysroot
ostree-prepare-root /sysroot
mount --move /run /sysroot/run
exec switch_root /sysroot /sbin/init
`;

/** Adds what `tree` lacks of a Debian root whose /usr is not merged. */
function mergeInto(tree, root) {
  inShell(
    tree,
    `mkdir -p usr etc; cp -an "$1"/usr/. usr; cp -an "$1"/etc/. etc
    for name in bin sbin lib lib64; do
      [ ! -d "$1/$name" ] || { mkdir -p usr/$name; cp -an "$1/$name"/. usr/$name; [ -L $name ] || ln -s usr/$name $name; }
    done`,
    root,
  );
}

function installCfstore(tree, arch) {
  const target = TARGETS.find((candidate) => candidate.arch === arch);
  const home = directoryIn(tree, 'usr/lib/cfstore');
  inShell(
    ROOT,
    'cp -r --parents package.json dist/bin node_modules/{commander,fflate,@noble} "$1"; cp systemd/* "$2"',
    home,
    `${tree}/usr/lib/systemd/system`,
  );
  const compiler = [`CC=${toolFor(target, 'gcc')}`, `NODE_HEADERS=${nodeFor(target)}/include/node`, 'sh'];
  run('env', ...compiler, `${ROOT}native-shims/build.sh`, `${home}/native-shims/build/shims-${arch}.node`);
  run('env', ...compiler, `${ROOT}setup-root/build.sh`, `${home}/setup-root/build/setup-root-${arch}`);
  run(toolFor(target, 'strip'), '-o', `${tree}/usr/bin/node`, `${nodeFor(target)}/bin/node`);
  run('ln', '-s', '../lib/cfstore/dist/bin/cfstore.cjs', `${tree}/usr/bin/cfstore`);
}

/** Returns the kernel's folder in the tree, which has no initramfs yet. */
function installKernel(tree, linux) {
  const [release] = readdirSync(`${linux}/lib/modules`);
  const folder = directoryIn(tree, `usr/lib/modules/${release}`);
  inShell(
    `${linux}/lib/modules/${release}`,
    `depmod -b "$1" -n "$2" | grep -E "/(${MODULES.join('|')})\\.ko[.a-z]*:" | tr ': ' '\\n' | grep . | sort -u | xargs cp --parents -t "$3"
    cp modules.{order,builtin,builtin.modinfo} "$3"; cp "$1/boot/vmlinuz-$2" "$3/vmlinuz"; depmod -b "$4" "$2"`,
    linux,
    release,
    folder,
    tree,
  );
  return { folder, release };
}

function shellInitramfs(tree, release) {
  const root = writeTree({ init: SHELL_INIT });
  inShell(
    root,
    `mkdir bin dev modules proc run sysroot; cp "$1/usr/bin/busybox" bin; chmod +x init
    modprobe -d "$1" -S "$2" -C /dev/null --show-depends -a ${DISK_MODULES.join(' ')} | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
      nl -n rz -w 2 | while read -r order module; do cp "$module" "modules/$order.ko"; done
    find . | cpio --quiet -o -H newc | gzip -1 >../initramfs`,
    tree,
    release,
  );
  return join(root, '../initramfs');
}

/**
 * The publisher of a system for `arch`, on top of the tree `base` if one is given. `release(N)` publishes version N:
 * 2 brings a new user and, on x86-64, another kind of initramfs; 3 fails its health check; 4 has no init.
 */
export async function bootableSystem(context, arch, base = directoryIn(scratch(), 'tree')) {
  const [tree, linux, share] = [base, debianRoot(context, `linux-${arch}`), scratch()];
  mergeInto(tree, debianRoot(context, `systemd-${arch}`));
  const { folder, release } = installKernel(tree, linux);
  installCfstore(tree, arch);
  writeTree({ ...GUEST, 'etc/machine-id': '', 'etc/motd': 'shipped\n' }, tree);
  inShell(
    tree,
    `rm -rf usr/share/{doc,man,locale} etc/fstab boot dev home proc root run sys tmp var; mkdir -p etc/systemd/system
    [ -e etc/passwd ] || { echo root:x:0:0::/root:/bin/sh >etc/passwd; echo root:x:0: >etc/group; }
    for name in $(/bin/busybox --list | grep -vx init); do [ -e usr/bin/$name ] || [ -L usr/bin/$name ] || [ -e usr/sbin/$name ] || ln -s busybox usr/bin/$name; done
    for unit in getty@ serial-getty@ getty-static; do ln -s /dev/null etc/systemd/system/$unit.service; done
    ln -sf ../lib/systemd/systemd usr/sbin/init; ln -s var/roothome root; ln -s var/home home; mv etc usr/etc`,
  );
  const initramfs =
    arch === 'x64'
      ? [`${linux}/boot/initrd.img-${release}`, `${linux}/boot/dracut.img`]
      : [shellInitramfs(tree, release)];

  const [repository, { publicKey, privateKey }] = [await newRepository(), generateKeyPairSync('ed25519')];
  writeFileSync(join(share, 'public.pem'), publicKey.export({ type: 'spki', format: 'pem' }));
  const check = documentedScript(
    'booting',
    'boot-complete',
    { '/usr/bin/app --self-test': '/bin/grep -qv 3 /usr/lib/version' },
    'ini',
  );
  writeTree({ 'usr/lib/systemd/system/health.service': check }, tree);
  inShell(
    `${tree}/usr/lib/systemd/system`,
    'mkdir boot-complete.target.requires; ln -s ../health.service boot-complete.target.requires',
  );
  return {
    share,
    kernelFolder: folder,
    async release(version) {
      run('cp', initramfs[version - 1] ?? initramfs.at(-1), `${folder}/initramfs.img`);
      writeTree({ 'usr/lib/version': `${version}\n`, 'usr/etc/version': `${version}\n` }, tree);
      if (version === 2) writeTree({ 'usr/lib/sysusers.d/app.conf': 'u app -\n' }, tree);
      if (version === 4) run('rm', `${tree}/usr/lib/systemd/systemd`);
      await commitDirectory(repository, tree, {
        ref: 'os/base',
        timestamp: version,
        metadata: [['version', `v${version}`]],
      });
      const ed25519Sign = [privateKey.export({ type: 'pkcs8', format: 'pem' })];
      await publish(repository, join(share, 'site'), ['os/base'], { ed25519Sign, deltas: ['none'], bags: false });
    },
  };
}
