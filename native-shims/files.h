/* System calls on single files that Node does not offer. */
#pragma once

#include "hasher.h"

/* Like openat(2). It follows no symlink and never waits for a FIFO's writer, but does wait out a lease. */
int open_to_read(int folder, const char *path);
/* These two return 0 or -errno. This one enables fs-verity, and fails with -EBADMSG unless the kernel arrives at the
 * expected digest. */
int seal_file(const char *path, int algorithm, const file_hashes *expected);
/* Fails with -EBADMSG if the kernel enforces another digest. */
int check_seal(int fd, const uint8_t *expected, size_t size);

JS_FUNCTION(js_measure_verity);
JS_FUNCTION(js_file_size);
JS_FUNCTION(js_read_xattrs);
JS_FUNCTION(js_probe_lease);
JS_FUNCTION(js_lock_file);
JS_FUNCTION(js_lock_records);
JS_FUNCTION(js_sync_filesystem);
JS_FUNCTION(js_describe_errno);
JS_FUNCTION(js_make_node);
