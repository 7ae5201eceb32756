#!/bin/sh
# Compiles the addon for the Node on the path, into the place where cfstore looks for it.
#
#   build.sh [OUTPUT]
#
# CC and CFLAGS have their usual meanings. NODE_HEADERS names the folder that has node_api.h.
set -eu

sources=$(dirname "$0")
output=${1:-$sources/build/shims-$(node -p process.arch).node}
headers=${NODE_HEADERS:-$(node -p 'path.resolve(process.execPath, "../../include/node")')}
compiler=${CC:-cc}

lacks() {
  cat >&2 <<END
cfstore cannot compile its native part without $1.
  Debian, Ubuntu: apt-get install gcc libc6-dev; with the distribution's own Node, also libnode-dev zlib1g-dev
  Fedora, RHEL:   dnf install gcc; with the distribution's own Node, also nodejs-devel openssl-devel zlib-devel
  Alpine:         apk add gcc musl-dev linux-headers; with its own Node, also nodejs-dev openssl-dev zlib-dev
END
  exit 1
}

# The compiler and the flags are split into words on purpose, as make splits them.
compile() {
  $compiler -std=gnu11 -O2 -Wall -Wextra -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DNAPI_VERSION=8 \
    -fstack-protector-strong -fvisibility=hidden -fPIC -pthread -I"$headers" ${CFLAGS:-} "$@"
}

command -v "${compiler%% *}" >/dev/null || lacks "a C compiler ($compiler)"
for header in stdlib.h linux/fsverity.h node_api.h openssl/evp.h zlib.h; do
  echo "#include <$header>" | compile -E -x c - >/dev/null 2>&1 || lacks "the header $header"
done

# It is renamed into place, since a running cfstore may have the old file mapped.
mkdir -p "$(dirname "$output")"
trap 'rm -f "$output.$$"' EXIT
# nodelete: the SIGBUS handler outlives any worker thread that loaded the addon.
# now: a symbol that this Node lacks fails the load, and not a pull that is half done.
compile -shared -Wl,-z,nodelete,-z,relro,-z,now -o "$output.$$" "$sources"/*.c -ldl
mv -f "$output.$$" "$output"
