#!/bin/sh
# Runs before anything is compiled, because node-gyp buries a missing tool in a page of its own errors.
missing=

# need DESCRIPTION COMMAND...: one of the commands must exist. $CC may carry flags, or a wrapper.
need() {
  description=$1
  shift
  for tool; do command -v "${tool%% *}" >/dev/null 2>&1 && return; done
  missing="${missing:+$missing, }$description"
}

need 'a C compiler' "${CC:-cc}"
need 'a C++ compiler' "${CXX:-g++}"
need make "${MAKE:-make}"
need python3 "${NODE_GYP_FORCE_PYTHON:-}" "${npm_config_python:-}" "${PYTHON:-}" python3 python
[ -n "$missing" ] || exit 0

echo "cfstore compiles a native addon when it is installed, and cannot find: $missing." >&2
echo 'On Debian or Ubuntu, run: apt-get install g++ make python3' >&2
echo 'On Fedora, run: dnf install gcc-c++ make python3' >&2
exit 1
