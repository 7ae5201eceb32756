#!/usr/bin/env bash
# Installs what the tests need, then runs the linters, the type checker and the tests, and measures their coverage.
# Arguments choose tests, as they do for vitest.
set -euo pipefail
cd "$(dirname "$0")/.."

sh packaging/setup.sh
bash test/support/install-peers.sh acl attr btrfs-progs busybox-static cpio curl dosfstools e2fsprogs erofs-utils fdisk fish flatpak \
  fsverity fuse3 g++ git gnupg groff-base jq kmod libarchive13 libdeflate0 liblzma-dev make microsocks mmdebstrap mtools musl-tools \
  nginx openssl ostree ovmf python3-pip qemu-system-arm qemu-system-x86 strace systemd systemd-container tinyproxy-bin tmux \
  u-boot-qemu xfsprogs xz-utils zsh zstd
sh packaging/install-tools.sh
bash test/support/unpack-peers
bash test/support/make-debian-roots
npm run --silent lint
npm run --silent typecheck
node_modules/.bin/vitest run --project default --coverage "$@"
