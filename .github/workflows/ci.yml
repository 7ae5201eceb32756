name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

# The jobs run in Debian 12, as root: the tests' tools are its packages, and a release must be built against its glibc.
jobs:
  verify:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      image: node:20-bookworm
      # The tests mount, and so need the host's devices and kernel modules, and a /tmp that is not itself an overlay.
      options: --privileged --init
      volumes:
        - /dev:/dev
        - /lib/modules:/lib/modules:ro
        - /mnt/tmp:/tmp
    env:
      XDG_CACHE_HOME: /var/cache/tests
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/cache@v4
        with:
          path: /var/cache/tests/cfstore
          key: peers-${{ hashFiles('test/support/unpack-peers', 'test/support/make-debian-roots', 'packaging/targets.ts') }}
      - run: chmod 1777 /tmp && chown -R root:root .
      - run: npm run verify
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: coverage
          path: coverage/

  bucket:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    container:
      image: node:20-bookworm
      options: --init
      # The S3 server keeps each object's headers in xattrs, on a /tmp that is not an overlay.
      volumes:
        - /mnt/tmp:/tmp
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version: "1.25"
          cache: false
      - run: chmod 1777 /tmp && npm run setup && npm run test:bucket

  cfsctl:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: node:20-bookworm
      options: --privileged --init
      volumes:
        - /dev:/dev
        - /lib/modules:/lib/modules:ro
        - /mnt/tmp:/tmp
    env:
      XDG_CACHE_HOME: /var/cache/tests
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: dtolnay/rust-toolchain@stable
      - uses: actions/cache@v4
        with:
          path: /var/cache/tests/cfstore
          key: cfsctl-${{ hashFiles('test/support/install-cfsctl', 'test/support/unpack-peers', 'test/support/make-debian-roots') }}
      - run: chmod 1777 /tmp && chown -R root:root .
      # With one small file of tests, this is just the set-up.
      - run: npm run verify -- test/formats/gvariant
      - run: npm run test:cfsctl

  package:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    container: node:20-bookworm
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: npm run package
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: release/
          if-no-files-found: error
