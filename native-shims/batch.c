#include "batch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "hasher.h"

typedef struct {
  char *path;
  char *destination;
  span header;
  int status;
  file_hashes hashes;
} item;

typedef struct batch {
  task base;
  int (*operation)(const struct batch *, item *);
  int algorithm;
  uint32_t count;
  item *items;
  /* The filesystem to sync first, or -1. If that fails, nothing else is done. */
  int sync_fd, sync_status;
} batch;

static int hash_descriptor(int fd, int algorithm, item *file) {
  struct stat status;
  if (fstat(fd, &status) < 0) return -errno;
  if (!S_ISREG(status.st_mode)) return -EINVAL;

  uint8_t buffer[128 * 1024];
  hasher *state = hasher_new(algorithm, file->header);
  ssize_t length;
  while ((length = TEMP_FAILURE_RETRY(read(fd, buffer, sizeof buffer))) > 0) hasher_update(state, buffer, length);
  int result = length < 0 ? -errno : 0;
  hasher_finish(state, &file->hashes);
  hasher_free(state);
  return result;
}

static int hash_file(const batch *job, item *file) {
  int fd = open(file->path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
  if (fd < 0) return -errno;
  int result = hash_descriptor(fd, job->algorithm, file);
  close(fd);
  return result;
}

static int move_file(const batch *job, item *file) {
  (void)job;
  if (renameat2(AT_FDCWD, file->path, AT_FDCWD, file->destination, RENAME_NOREPLACE) == 0) return 0;
  if (errno != EINVAL && errno != ENOSYS) return -errno;
  /* This filesystem has no RENAME_NOREPLACE. */
  return link(file->path, file->destination) < 0 || unlink(file->path) < 0 ? -errno : 0;
}

static void run_batch(task *base) {
  batch *job = (batch *)base;
  if (job->sync_fd >= 0 && syncfs(job->sync_fd) < 0) job->sync_status = -errno;
  for (uint32_t i = 0; i < job->count && job->sync_status == 0; i++) job->items[i].status = job->operation(job, &job->items[i]);
}

static napi_value finish_batch(napi_env env, task *base) {
  batch *job = (batch *)base;
  napi_value results = js_array(env, 0, NULL);
  for (uint32_t i = 0; i < job->count; i++) {
    item *file = &job->items[i];
    bool hashed = job->operation == hash_file && file->status == 0;
    napi_set_element(env, results, i, hashed ? js_hashes(env, &file->hashes, NULL) : js_number(env, file->status));
    free(file->path);
    free(file->destination);
  }
  free(job->items);
  return job->sync_status < 0 ? js_number(env, job->sync_status) : results;
}

static batch *new_batch(napi_env env, napi_value paths, int (*operation)(const batch *, item *)) {
  batch *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_batch, .finish = finish_batch};
  job->operation = operation;
  job->sync_fd = -1;
  job->count = length_of(env, paths);
  job->items = allocate(job->count, sizeof(item));
  for (uint32_t i = 0; i < job->count; i++) job->items[i].path = to_string(env, element(env, paths, i));
  return job;
}

/* (paths, headers, algorithm) => Promise<hashes[]> */
JS_FUNCTION(js_hash_files) {
  ARGUMENTS(3);
  batch *job = new_batch(env, args[0], hash_file);
  job->algorithm = to_int(env, args[2]);
  for (uint32_t i = 0; i < job->count; i++) job->items[i].header = to_span(env, element(env, args[1], i));
  return start_task(env, &job->base, args[1]);
}

/* (paths, destinations, syncFd or -1) => Promise<0[], or the sync's failure>. Never replaces a file. */
JS_FUNCTION(js_move_files) {
  ARGUMENTS(3);
  batch *job = new_batch(env, args[0], move_file);
  job->sync_fd = to_int(env, args[2]);
  for (uint32_t i = 0; i < job->count; i++) job->items[i].destination = to_string(env, element(env, args[1], i));
  return start_task(env, &job->base, NULL);
}
