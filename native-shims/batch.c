#include "batch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "files.h"

typedef struct {
  char *path;
  span header;
  int status;
  file_hashes hashes;
} item;

typedef struct {
  task base;
  int algorithm;
  uint32_t count;
  item *items;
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
  int fd = open_to_read(AT_FDCWD, file->path);
  if (fd < 0) return -errno;
  int result = hash_descriptor(fd, job->algorithm, file);
  close(fd);
  return result;
}

static void run_batch(task *base) {
  batch *job = (batch *)base;
  for (uint32_t i = 0; i < job->count; i++) job->items[i].status = hash_file(job, &job->items[i]);
}

static napi_value finish_batch(napi_env env, task *base) {
  batch *job = (batch *)base;
  napi_value results = js_array(env, 0, NULL);
  for (uint32_t i = 0; i < job->count; i++) {
    item *file = &job->items[i];
    napi_set_element(env, results, i,
                     file->status == 0 ? js_hashes(env, &file->hashes, NULL) : js_number(env, file->status));
    free(file->path);
  }
  free(job->items);
  return results;
}

/* (paths, headers, algorithm) => Promise<hashes[]> */
JS_FUNCTION(js_hash_files) {
  ARGUMENTS(3);
  batch *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_batch, .finish = finish_batch};
  job->count = length_of(env, args[0]);
  job->items = allocate(job->count, sizeof(item));
  job->algorithm = to_int(env, args[2]);
  for (uint32_t i = 0; i < job->count; i++) {
    job->items[i].path = to_string(env, element(env, args[0], i));
    job->items[i].header = to_span(env, element(env, args[1], i));
  }
  return start_task(env, &job->base, args[1]);
}
