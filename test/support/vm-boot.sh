# The part of run-in-vm that fills the initramfs for --boot. The command is one shell script. Needs $NODE and $SETUP_ROOT.
mkdir -p "$root"/{guest,proc,run,sys,sysroot,tmp}
cp "$SETUP_ROOT" "$root/bin/"
ldd "$SETUP_ROOT" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$root"

libraries=/run/guest/host/usr/lib/x86_64-linux-gnu
printf '%s\n' "$1" >"$root/guest/command"
cat >"$root/guest/cfstore" <<SCRIPT
#!/run/guest/busybox sh
exec $libraries/ld-linux-x86-64.so.2 --library-path $libraries "/run/guest/host$NODE" \\
  "/run/guest/host$here/../../dist/bin/cfstore.cjs" --progress none --repo /run/guest/disk/composefs "\$@"
SCRIPT
cat >"$root/guest/main" <<'SCRIPT'
#!/run/guest/busybox sh
PATH=/run/guest:$PATH sh -e /run/guest/command </dev/null >/dev/ttyS1 2>&1
echo $? >/dev/ttyS2
/run/guest/busybox poweroff -f
SCRIPT
printf '[Unit]\nAfter=multi-user.target\n[Service]\nExecStart=/run/guest/main\n' >"$root/guest/guest.service"
chmod +x "$root"/guest/{cfstore,main}

cat >>"$root/init" <<'INIT'
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs -o mode=755 run /run; mount -t ext4 /dev/vda /sysroot
cp -r /guest /run/ && cp /bin/busybox /run/guest/ && mkdir -p /run/guest/host /run/guest/disk /run/systemd/system/multi-user.target.wants
mount --move /lower /run/guest/host; mount --bind /sysroot /run/guest/disk
cp /guest/guest.service /run/systemd/system/ && ln -s ../guest.service /run/systemd/system/multi-user.target.wants/
composefs-setup-root || poweroff -f
for folder in dev proc run sys; do mount --move /$folder /sysroot/$folder; done
exec switch_root /sysroot /sbin/init
INIT
