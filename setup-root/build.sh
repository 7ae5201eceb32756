#!/bin/sh
# Compiles the initramfs's program, into the place where cfstore looks for it. It needs only Linux's headers.
#
#   build.sh [OUTPUT]
#
# CC and CFLAGS have their usual meanings.
set -eu

sources=$(dirname "$0")
output=${1:-$sources/build/setup-root-$(node -p process.arch)}
mkdir -p "$(dirname "$output")"
trap 'rm -f "$output.$$"' EXIT
# The compiler and the flags are split into words on purpose, as make splits them.
${CC:-cc} -std=gnu11 -O2 -Wall -Wextra ${CFLAGS:-} -ffreestanding -nostdlib -static -fno-pie -no-pie -fno-stack-protector \
  -fno-asynchronous-unwind-tables -s -Wl,--build-id=none,-z,noexecstack,-z,norelro -o "$output.$$" "$sources"/*.c
# It is never run from here, but copied into an initramfs.
chmod a-x "$output.$$"
mv -f "$output.$$" "$output"
