#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing. Where it cannot, it says so and succeeds:
# the tests that need them then report themselves skipped.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
  echo "This is not Debian. Install the equivalents of these yourself: $*"
  exit 0
fi

missing=()
for package; do
  [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
if [ "$(id -u)" != 0 ]; then
  if ! sudo -n true 2>/dev/null; then
    echo "Not root, so not installing. To have them, run: sudo apt-get install ${missing[*]}"
    exit 0
  fi
  as_root=(sudo)
fi
echo "Installing missing Debian packages: ${missing[*]}"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
