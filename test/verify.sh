#!/usr/bin/env bash
# Installs what the tests need, then runs the linter, the type checker and every test.
set -euo pipefail
cd "$(dirname "$0")/.."

npm ci --include=dev
bash test/support/install-peers.sh attr busybox-static cpio e2fsprogs erofs-utils fsverity kmod libdeflate0 \
  nginx ostree qemu-system-x86 xz-utils zstd
npm run --silent lint
npm run --silent typecheck
CFLAGS=-Werror npm run --silent install
npm test
