#!/bin/sh
# Installs what `npm run package` needs on Debian: the other architecture's compiler and libraries, QEMU and rpmbuild.
# With --list, it only names the packages.
set -eu

case $(uname -m) in
  aarch64) cross='gcc-x86-64-linux-gnu libc6-dev-amd64-cross libstdc++6-amd64-cross' ;;
  *) cross='gcc-aarch64-linux-gnu libc6-dev-arm64-cross libstdc++6-arm64-cross' ;;
esac
packages="$cross qemu-user-static rpm"
[ "${1:-}" != --list ] || exec echo "$packages"
exec bash "$(dirname "$0")/../test/support/install-peers.sh" $packages
