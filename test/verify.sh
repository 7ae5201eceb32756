#!/usr/bin/env bash
# Installs what the tests need, then runs the linter, the type checker and every test.
set -euo pipefail
cd "$(dirname "$0")/.."

CFLAGS=-Werror bash native-shims/setup.sh --fresh
bash test/support/install-peers.sh attr busybox-static cpio curl e2fsprogs erofs-utils fish flatpak fsverity git gnupg \
  groff-base jq kmod libdeflate0 microsocks mmdebstrap nginx openssl ostree qemu-system-x86 strace systemd \
  tinyproxy-bin tmux xfsprogs xz-utils zsh zstd
bash test/support/unpack-peers
npm run --silent lint
npm run --silent typecheck
npm test
