#!/bin/sh
# Builds the addon if its sources have changed, then the library, the command and the man page.
set -eu
cd "$(dirname "$0")/.."

addon=native-shims/build/shims-$(node -p process.arch).node
if [ ! -e "$addon" ] || [ -n "$(find native-shims -path native-shims/build -prune -o -newer "$addon" -print)" ]; then
  sh native-shims/build.sh
fi
tsc
rolldown --config >/dev/null
chmod +x dist/bin/cfstore.cjs
dist/bin/cfstore.cjs man >dist/cfstore.1
