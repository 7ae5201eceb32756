#!/bin/sh
# Brings a checkout up to date: installs the dependencies if the lock file has changed, then builds.
set -eu
cd "$(dirname "$0")/.."

installed=node_modules/.cfstore-lock.json
if [ "$(cat package-lock.json)" != "$(cat "$installed" 2>/dev/null)" ]; then
  # No dependency needs its install script, and each major version of npm has its own rules for them.
  npm ci --include=dev --ignore-scripts --loglevel=error
  cp package-lock.json "$installed"
fi
npm run --silent build
