#include "files.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fsverity.h>
#include <linux/limits.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

int open_to_read(int folder, const char *path) {
  int flags = O_RDONLY | O_CLOEXEC | O_NOFOLLOW, fd = openat(folder, path, flags | O_NONBLOCK);
  return fd < 0 && errno == EWOULDBLOCK ? TEMP_FAILURE_RETRY(openat(folder, path, flags)) : fd;
}

/* Returns the digest's length. */
static int measure(int fd, uint8_t digest[MAX_DIGEST]) {
  uint16_t request[2 + MAX_DIGEST / 2] = {0, MAX_DIGEST};
  /* QEMU's user mode answers ENOSYS to an ioctl that it does not know, where the kernel answers ENOTTY. */
  if (ioctl(fd, FS_IOC_MEASURE_VERITY, request) < 0) return errno == ENOSYS ? -ENOTTY : -errno;
  memcpy(digest, request + 2, MAX_DIGEST);
  return request[1];
}

static int enable(int fd, int algorithm) {
  struct fsverity_enable_arg request = {.version = 1, .hash_algorithm = algorithm, .block_size = VERITY_BLOCK};
  /* A child that was forked while we wrote holds the writable descriptor until it execs. */
  for (useconds_t pause = 500;; pause *= 2) {
    if (ioctl(fd, FS_IOC_ENABLE_VERITY, &request) == 0 || errno == EEXIST) return 0;
    if ((errno != ETXTBSY && errno != EINTR) || pause > 8000000) return -errno;
    usleep(pause);
  }
}

int check_seal(int fd, const uint8_t *expected, size_t size) {
  uint8_t digest[MAX_DIGEST];
  int length = measure(fd, digest);
  if (length < 0) return length;
  return (size_t)length == size && memcmp(digest, expected, size) == 0 ? 0 : -EBADMSG;
}

int seal_file(const char *path, int algorithm, const file_hashes *expected) {
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return -errno;
  int status = enable(fd, algorithm);
  if (status == 0) status = check_seal(fd, expected->digest, expected->digest_size);
  close(fd);
  return status;
}

/* (fd) => hex */
JS_FUNCTION(js_measure_verity) {
  ARGUMENTS(1);
  uint8_t digest[MAX_DIGEST];
  int length = measure(to_int(env, args[0]), digest);
  return length < 0 ? js_number(env, length) : js_hex(env, digest, length);
}

/* (path) => the size of a regular file. A pull asks this of every file it reuses, and fs.lstatSync
 * spends more on its result than on the call. */
JS_FUNCTION(js_file_size) {
  ARGUMENTS(1);
  char *path = to_string(env, args[0]);
  struct stat status;
  double size = lstat(path, &status) < 0 ? -errno : S_ISREG(status.st_mode) ? status.st_size : -EINVAL;
  free(path);
  return js_number(env, size);
}

static napi_value read_xattrs(napi_env env, const char *path, char *names, char *value) {
  ssize_t length = llistxattr(path, names, XATTR_LIST_MAX);
  if (length < 0 && errno != ENOTSUP) return js_status(env, length);
  napi_value list = js_array(env, 0, NULL);
  uint32_t count = 0;
  for (ssize_t at = 0; at < length; at += strlen(names + at) + 1) {
    ssize_t size = lgetxattr(path, names + at, value, XATTR_SIZE_MAX);
    if (size < 0) return js_status(env, size);
    napi_value pair[] = {js_buffer(env, names + at, strlen(names + at)), js_buffer(env, value, size)};
    napi_set_element(env, list, count++, js_array(env, 2, pair));
  }
  return list;
}

/* (path) => [name, value][], without following a symlink */
JS_FUNCTION(js_read_xattrs) {
  ARGUMENTS(1);
  char names[XATTR_LIST_MAX], value[XATTR_SIZE_MAX];
  char *path = to_string(env, args[0]);
  napi_value result = read_xattrs(env, path, names, value);
  free(path);
  return result;
}

/* (fd) => 0, or -EAGAIN if the file is open anywhere else, the kernel included */
JS_FUNCTION(js_probe_lease) {
  ARGUMENTS(1);
  int fd = to_int(env, args[0]);
  /* Someone who opens the file meanwhile would send us SIGIO, which kills. SIGURG is ignored. */
  if (fcntl(fd, F_SETSIG, SIGURG) < 0 || fcntl(fd, F_SETLEASE, F_WRLCK) < 0) return js_status(env, -1);
  return js_status(env, fcntl(fd, F_SETLEASE, F_UNLCK));
}

/* (fd, exclusive) => 0, or -EAGAIN */
JS_FUNCTION(js_lock_file) {
  ARGUMENTS(2);
  return js_status(env, flock(to_int(env, args[0]), LOCK_NB | (to_bool(env, args[1]) ? LOCK_EX : LOCK_SH)));
}

/* (fd, exclusive) => 0, or -EAGAIN. Locks the whole file as libostree does, which flock(2) would not see. */
JS_FUNCTION(js_lock_records) {
  ARGUMENTS(2);
  struct flock lock = {.l_type = to_bool(env, args[1]) ? F_WRLCK : F_RDLCK, .l_whence = SEEK_SET};
  return js_status(env, fcntl(to_int(env, args[0]), F_OFD_SETLK, &lock));
}

typedef struct {
  task base;
  int fd;
  int status;
} sync_task;

static void run_sync(task *base) {
  sync_task *job = (sync_task *)base;
  job->status = syncfs(job->fd) < 0 ? -errno : 0;
}

static napi_value finish_sync(napi_env env, task *base) {
  return js_number(env, ((sync_task *)base)->status);
}

/* (fd) => Promise<0> */
JS_FUNCTION(js_sync_filesystem) {
  ARGUMENTS(1);
  sync_task *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_sync, .finish = finish_sync};
  job->fd = to_int(env, args[0]);
  return start_task(env, &job->base, NULL);
}

/* (errno) => text */
JS_FUNCTION(js_describe_errno) {
  ARGUMENTS(1);
  return js_string(env, strerror(to_int(env, args[0])));
}

/* (path, mode, device) => 0 */
JS_FUNCTION(js_make_node) {
  ARGUMENTS(3);
  char *path = to_string(env, args[0]);
  napi_value result = js_status(env, mknod(path, to_int(env, args[1]), to_int(env, args[2])));
  free(path);
  return result;
}
