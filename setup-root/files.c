#include "files.h"

typedef struct {
  int fd;
  long at, length;
  _Alignas(8) char records[2048];
} listing;

long open_file(const char *path, int flags) {
  return CALL(openat, AT_FDCWD, path, flags | O_CLOEXEC, 0644);
}

long status_of(const char *path, struct statx *status) {
  return CALL(statx, AT_FDCWD, path, AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS, status);
}

bool is_directory(const char *path) {
  struct statx status;
  return status_of(path, &status) == 0 && S_ISDIR(status.stx_mode);
}

/* NULL after the last. Leaves out `.` and `..`. */
static const char *next_name(listing *list) {
  for (;;) {
    if (list->at >= list->length) {
      list->at = 0;
      list->length = CALL(getdents64, list->fd, list->records, sizeof list->records);
      if (list->length <= 0) return NULL;
    }
    /* A record is an inode number, an offset, its own length, a type and the name. */
    const char *record = list->records + list->at, *name = record + 19;
    uint16_t length;
    memcpy(&length, record + 16, sizeof length);
    list->at += length;
    if (!equals(name, ".") && !equals(name, "..")) return name;
  }
}

bool has_entries(const char *path) {
  listing list = {.fd = open_file(path, O_DIRECTORY | O_NOFOLLOW)};
  bool has = next_name(&list) != NULL;
  CALL(close, list.fd);
  return has;
}

void make_directory(const char *path) {
  long result = CALL(mkdirat, AT_FDCWD, path, 0755);
  if (result != -EEXIST) require(result, JOIN("make ", path));
}

static void copy_file(const char *from, const char *to) {
  const char *purpose = JOIN("copy ", from);
  int source = require(open_file(from, O_RDONLY), purpose);
  int copy = require(open_file(to, O_WRONLY | O_CREAT | O_TRUNC), purpose);
  while (require(CALL(sendfile, copy, source, NULL, 1 << 20), purpose) > 0) continue;
  CALL(close, source);
  CALL(close, copy);
}

void copy_tree(const char *from, const char *to) {
  listing list = {.fd = open_file(from, O_DIRECTORY)};
  if (list.fd < 0) return;
  make_directory(to);
  for (const char *name; (name = next_name(&list));) {
    const char *source = JOIN(from, "/", name), *copy = JOIN(to, "/", name);
    (is_directory(source) ? copy_tree : copy_file)(source, copy);
  }
  CALL(close, list.fd);
}
