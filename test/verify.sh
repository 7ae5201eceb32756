#!/usr/bin/env bash
# Installs what the tests need, then runs the linter, the type checker and every test.
set -euo pipefail
cd "$(dirname "$0")/.."

sh packaging/setup.sh
bash test/support/install-peers.sh acl attr btrfs-progs busybox-static cpio curl e2fsprogs erofs-utils fish flatpak fsverity fuse3 git gnupg \
  groff-base jq kmod libarchive13 libdeflate0 microsocks mmdebstrap nginx openssl ostree qemu-system-x86 strace systemd systemd-container \
  tinyproxy-bin tmux xfsprogs xz-utils zsh zstd
bash test/support/unpack-peers
npm run --silent lint
npm run --silent typecheck
npm test
