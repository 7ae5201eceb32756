{
  "targets": [
    {
      "target_name": "shims",
      "sources": [
        "addon.c",
        "batch.c",
        "bridge.c",
        "codecs.c",
        "differ.c",
        "files.c",
        "hasher.c",
        "ingest.c",
        "mapping.c",
        "mount.c",
        "mover.c",
        "owner.c",
        "presence.c",
        "remover.c",
        "sockets.c",
        "unpacker.c",
        "xattrs.c",
        "xz.c"
      ],
      "defines": ["_GNU_SOURCE", "NAPI_VERSION=8"],
      "cflags": ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-Wunused-parameter", "-fvisibility=hidden"],
      "libraries": ["-ldl"],
      # The SIGBUS handler outlives any worker thread that loaded the addon.
      "ldflags": ["-Wl,-z,nodelete"]
    }
  ]
}
