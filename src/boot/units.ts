/*
 * What our initrd holds beside setup-root: a hook for each kind of initramfs, and units for the system's /run. The units
 * come this way so that falling back depends on nothing that an image's maker has to enable.
 */
import type { CpioFile } from '../formats/loader/cpio.js';

export const SETUP_ROOT = 'cfstore/setup-root';

/** A directory here must not be a symlink in any initramfs, such as /lib or /sbin: unpacking would replace the link. */
const HOOKS: Record<string, string> = {
  'etc/systemd/system/cfstore-setup-root.service': `[Unit]
Description=Mount the cfstore image as the root
DefaultDependencies=no
ConditionKernelCommandLine=composefs.digest
After=sysroot.mount
Requires=sysroot.mount
Before=initrd-root-fs.target
FailureAction=reboot-force

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/${SETUP_ROOT} /sysroot
StandardError=journal+console
`,
  'etc/systemd/system/initrd-root-fs.target.d/cfstore.conf': '[Unit]\nRequires=cfstore-setup-root.service\n',
  // Defaults for dracut, which would otherwise wait at a prompt. The kernel's command line overrides them.
  'etc/cmdline.d/cfstore.conf': 'rd.shell=0 rd.emergency=reboot\n',

  // initramfs-tools reads the script that BOOT names. Its panic restarts the machine, given panic=.
  'conf/conf.d/cfstore': 'BOOT=cfstore\n',
  'scripts/cfstore': `. /scripts/local
mountroot() {
	local_mount_root
	/${SETUP_ROOT} "$rootmnt" || panic "cfstore could not mount the image."
}
`,

  // The initramfs scripts of Yocto's OSTree layers run this name.
  'usr/lib/ostree/ostree-prepare-root': `#!/bin/sh
/${SETUP_ROOT} "$@" && exit
sync
reboot -f || echo b >/proc/sysrq-trigger
exit 1
`,
};

/** An image without cfstore still boots, and systemd-boot's own service can still bless it. */
const CFSTORE_SERVICE = `Type=oneshot
RemainAfterExit=yes
EnvironmentFile=-/etc/cfstore/environment
SyslogIdentifier=cfstore
ExecCondition=/bin/sh -c 'command -v cfstore >/dev/null'`;
const CFSTORE = 'cfstore --repo /sysroot/composefs --progress none';

/** An initramfs with systemd shares /run with the system, and must start none of these. */
const RUNTIME: Record<string, string> = {
  'systemd/system/multi-user.target.d/cfstore.conf': '[Unit]\nWants=cfstore-bless.service\n',
  'systemd/system/sysinit.target.d/cfstore.conf':
    '[Unit]\nWants=cfstore-etc.service cfstore-shutdown.service cfstore-tmp.service cfstore-retry.timer\n',
  'systemd/system/systemd-bless-boot.service.d/cfstore.conf': `[Service]
ExecStartPost=-/bin/sh -c ': >/run/cfstore/trial'
`,
  'systemd/system/cfstore-bless.service': `[Unit]
Description=Mark the booted cfstore version as good
Requires=boot-complete.target
After=boot-complete.target multi-user.target systemd-bless-boot.service
OnFailure=cfstore-retry.service

[Service]
${CFSTORE_SERVICE}
ExecStart=/usr/bin/env ${CFSTORE} boot bless
`,
  'systemd/system/cfstore-etc.service': `[Unit]
Description=Fetch late changes to /etc from the cfstore version before this one
DefaultDependencies=no
ConditionPathExists=!/etc/initrd-release
ConditionPathExists=/run/cfstore/state/etc/carried.json
Before=systemd-sysusers.service systemd-sysctl.service sysinit.target

[Service]
${CFSTORE_SERVICE}
TimeoutSec=5min
ExecStart=-/usr/bin/env ${CFSTORE} boot sync-etc
`,
  // A unit of its own: one that comes both after a mount and before systemd-sysusers would close a circle.
  'systemd/system/cfstore-shutdown.service': `[Unit]
Description=Carry late changes in /etc to the next cfstore version
DefaultDependencies=no
ConditionPathExists=!/etc/initrd-release
RequiresMountsFor=/sysroot /var
Before=sysinit.target shutdown.target
Conflicts=shutdown.target

[Service]
${CFSTORE_SERVICE}
TimeoutSec=5min
ExecStop=/usr/bin/env ${CFSTORE} boot sync-etc
`,
  // Debian 12 keeps /tmp on the root filesystem. A mount unit of ours would override one that the image has.
  'systemd/system/cfstore-tmp.service': `[Unit]
Description=Mount a tmpfs on a /tmp that cannot be written
DefaultDependencies=no
ConditionPathExists=!/etc/initrd-release
ConditionPathIsReadWrite=!/tmp
After=local-fs.target
Before=systemd-tmpfiles-setup.service sysinit.target

[Service]
Type=oneshot
ExecStart=/bin/mount -t tmpfs -o mode=1777,nosuid,nodev tmpfs /tmp
`,
  'systemd/system/cfstore-retry.timer': `[Unit]
Description=Time limit for the boot of a cfstore version that is on trial
DefaultDependencies=no
ConditionPathExists=!/etc/initrd-release
ConditionFileNotEmpty=/run/cfstore/trial
IgnoreOnIsolate=yes

[Timer]
OnActiveSec=10min
AccuracySec=1s
`,
  'systemd/system/cfstore-retry.service': `[Unit]
Description=Restart after a failed boot of a cfstore version that is on trial
DefaultDependencies=no
ConditionFileNotEmpty=/run/cfstore/trial

[Service]
Type=oneshot
ExecStart=/bin/sh /run/cfstore/retry
StandardOutput=journal+console
`,
  // In the shell, since a broken cfstore may be the very fault. The limit ends the loop under a boot loader that does not count.
  'cfstore/retry': `log=/run/cfstore/trial reboots=0 starts=0
while read -r word rest; do
	case $word in
	reboots) reboots=$rest ;;
	start) starts=$((starts + 1)) ;;
	esac
done <$log
units=$(systemctl list-units --failed --plain --no-legend | while read -r unit rest; do printf ' %s' "$unit"; done)
reason="its boot was not complete within the time limit"
[ -z "$units" ] || reason="its boot was not complete, and these units failed:$units"
echo "failed: $reason" >>$log
echo "cfstore: this version is on trial, and $reason"
[ "$starts" -gt "$reboots" ] || systemctl --no-block reboot
`,
};

export function hooksAndUnits(): CpioFile[] {
  return [
    ...Object.entries(HOOKS).map(([path, content]) => ({ path, content, isProgram: content.startsWith('#!') })),
    ...Object.entries(RUNTIME).map(([path, content]) => ({ path: `cfstore/run/${path}`, content })),
  ];
}
