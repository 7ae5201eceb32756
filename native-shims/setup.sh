#!/usr/bin/env bash
# Installs and builds a checkout, or only rebuilds it if it is installed and --fresh is not given.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "${1:-}" != --fresh ] && [ -x node_modules/.bin/tsx ] && [ -e native-shims/build/Makefile ]; then
  exec npm run --loglevel=error build
fi

sh native-shims/check-tools.sh

# node-gyp would download Node's headers, though most installations of Node have them.
prefix=$(node -p 'path.resolve(process.execPath, "../..")')
[ ! -e "$prefix/include/node/node_api.h" ] || export npm_config_nodedir=${npm_config_nodedir:-$prefix}
npm ci --include=dev --loglevel=error
