#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing, and starts none of their services. Where it cannot, it says so
# and succeeds: the tests that need them then report themselves skipped. With --missing first, it only names them.
set -euo pipefail

missing=()
for package; do
  [ "$package" = --missing ] || [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$1" = --missing ]; then
  echo "${missing[*]}"
elif ! command -v apt-get >/dev/null; then
  echo "This is not Debian. Install the equivalents of these yourself: $*"
elif [ "$(id -u)" != 0 ]; then
  ! sudo -n true 2>/dev/null || exec sudo bash "$0" "${missing[@]}"
  echo "Not root, so not installing. To have them, run: sudo bash $0 ${missing[*]}"
else
  echo "Installing missing Debian packages: ${missing[*]}"
  # Debian's packages ask this program whether they may start a service. One that the machine has already decides for itself.
  policy=/usr/sbin/policy-rc.d
  if [ ! -e $policy ]; then
    trap 'rm -f $policy' EXIT
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod +x $policy
  fi
  had_nginx=$(command -v nginx || true)
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
  # nginx would otherwise start at the next boot, and listen on port 80.
  [ -n "$had_nginx" ] || [ ! -e /etc/init.d/nginx ] || update-rc.d nginx disable
fi
