#!/bin/sh
# The first lines of the npm package's command, which sh runs and Node passes over. `env node` would not do: mount(8)
# gives its helper no PATH, and env then looks only in /bin and /usr/bin. Each line must be a whole command.
case $0 in *mount.cfstore) PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin ;; *) hash node 2>&- && exec node "$0" "$@" ;; esac
# `npm install --global` puts the package in PREFIX/lib/node_modules, and its Node is usually PREFIX/bin/node.
own=$(readlink -f "$0")
PATH=${own%/lib/node_modules/*}/bin:$PATH
hash node 2>&- && exec node "$0" "$@"
echo 'cfstore: Node is not on the path. Install it, or make /usr/local/bin/node a link to it.' >&2
exit 127
