#!/usr/bin/env bash
# Installs what the tests need, then runs the linters, the type checker and the tests, and measures their coverage.
# It says first what it will install, and at a terminal it asks. Arguments choose tests, as they do for vitest.
set -euo pipefail
cd "$(dirname "$0")/.."

peers=(acl attr btrfs-progs busybox-static bzip2 cpio curl dosfstools e2fsprogs erofs-utils fdisk fish flatpak fsverity fuse3 g++ git gnupg
  groff-base jq kmod libarchive13 libdeflate0 liblzma-dev lzip lzop make microsocks mmdebstrap mtools musl-tools ncompress nginx openssl ostree ovmf
  python3-pip qemu-system-arm qemu-system-x86 strace systemd systemd-container tinyproxy-bin tmux u-boot-qemu xfsprogs xz-utils zsh
  zstd $(sh packaging/install-tools.sh --list))
missing=$(bash test/support/install-peers.sh --missing "${peers[@]}")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/cfstore

if [ -n "$missing" ] || [ ! -d "$cache/downloads" ]; then
  echo 'The tests need these, which will now be installed. No system service is started.'
  echo '- The npm packages of the lock file, in node_modules.'
  [ -z "$missing" ] || echo "- As root or with sudo, these Debian packages: $missing" | fold -s
  echo "- About 2 GB in $cache: kernels, small Debian systems and versions of Node."
  echo '"npm run test:quick" installs only the first.'
  if [ -t 0 ] && [ -z "${CI:-}" ]; then
    read -r -p 'Go on? [y/N] ' answer
    [[ $answer == [yY]* ]] || exit 1
  fi
fi

sh packaging/setup.sh
bash test/support/install-peers.sh "${peers[@]}"
bash test/support/unpack-peers
bash test/support/make-debian-roots
npm run --silent lint
npm run --silent typecheck
node_modules/.bin/vitest run --project default --coverage "$@"
