#!/bin/sh
# Builds the addon and the initramfs's program if their sources have changed, then the library, the command and the man page.
set -eu
cd "$(dirname "$0")/.."

# compile FOLDER OUTPUT
compile() {
  if [ ! -e "$1/build/$2" ] || [ -n "$(find "$1" -path "$1/build" -prune -o -newer "$1/build/$2" -print)" ]; then
    sh "$1/build.sh"
  fi
}

# `npm pack` runs this in a fresh clone too, and hands its own switches on to any npm below it.
[ -e node_modules/.bin/tsc ] || npm ci --include=dev --ignore-scripts --no-dry-run --no-global --loglevel=error >&2

arch=$(node -p process.arch)
compile native-shims "shims-$arch.node"
case $arch in x64 | arm64) compile setup-root "setup-root-$arch" ;; esac
tsc
rolldown --config >/dev/null
chmod +x dist/bin/cfstore.cjs
dist/bin/cfstore.cjs man >dist/cfstore.1
