/* Preloaded into the command under test. It counts the calls that change the disk, across all threads,
 * and ends the process just before one of them.
 *
 *   CRASH_AT        which call, from 1
 *   CRASH_POWER     a file on an ext4 to cut the power of, first
 *   CRASH_NO_SYNC   if set, syncs do nothing: for showing that a test notices their absence
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define EXT4_IOC_SHUTDOWN _IOR('X', 125, uint32_t)
#define EXT4_GOING_FLAGS_NOLOGFLUSH 2

/* Syncing another file commits the journal, so names reach the disk while unsynced content does not. */
static void cut_power(const char *path) {
  int fd = syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_CREAT | O_APPEND, 0600);
  if (fd < 0 || syscall(SYS_write, fd, "x", 1) != 1 || syscall(SYS_fsync, fd) != 0) abort();
  if (ioctl(fd, EXT4_IOC_SHUTDOWN, &(uint32_t){EXT4_GOING_FLAGS_NOLOGFLUSH}) != 0) abort();
}

static void step(void) {
  static atomic_long count;
  long now = ++count, last = atol(getenv("CRASH_AT") ?: "0");
  if (last == 0 || now < last) return;
  if (now == last) {
    if (getenv("CRASH_POWER")) cut_power(getenv("CRASH_POWER"));
    kill(getpid(), SIGKILL);
  }
  for (;;) pause();
}

/* A power cut just after the command has reported success. */
__attribute__((destructor)) static void at_exit(void) {
  if (getenv("CRASH_POWER")) cut_power(getenv("CRASH_POWER"));
}

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))
#define COUNTED(name, parameters, arguments) \
  int name parameters { \
    step(); \
    return REAL(name) arguments; \
  }
#define SYNC(name) \
  int name(int fd) { \
    step(); \
    return getenv("CRASH_NO_SYNC") ? 0 : REAL(name)(fd); \
  }

int rename(const char *, const char *);
int renameat2(int, const char *, int, const char *, unsigned);

COUNTED(rename, (const char *from, const char *to), (from, to))
COUNTED(renameat2, (int a, const char *from, int b, const char *to, unsigned flags), (a, from, b, to, flags))
COUNTED(linkat, (int a, const char *from, int b, const char *to, int flags), (a, from, b, to, flags))
COUNTED(symlink, (const char *target, const char *path), (target, path))
COUNTED(unlink, (const char *path), (path))
COUNTED(rmdir, (const char *path), (path))
SYNC(fsync)
SYNC(syncfs)

int mkdir(const char *path, mode_t mode) {
  if (access(path, F_OK) != 0) step();
  return REAL(mkdir)(path, mode);
}

int open64(const char *path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  mode_t mode = flags & O_CREAT ? va_arg(rest, mode_t) : 0;
  va_end(rest);
  if (flags & O_CREAT) step();
  return REAL(open64)(path, flags, mode);
}

ssize_t write(int fd, const void *bytes, size_t length) {
  struct stat status;
  if (fd > 2 && fstat(fd, &status) == 0 && S_ISREG(status.st_mode)) step();
  return REAL(write)(fd, bytes, length);
}
