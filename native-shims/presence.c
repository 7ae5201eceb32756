#include "presence.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "files.h"

typedef struct {
  task base;
  char *root;
  bool sealed;
  size_t digest_size;
  span bytes;
  /* Their lengths count elements: u32 and doubles. */
  span offsets, sizes;
  size_t absent;
} census;

static bool is_present(const census *job, int root, const uint8_t *digest, double size) {
  char name[2 * MAX_DIGEST + 2] = {0};
  write_hex(name, digest, 1);
  name[2] = '/';
  write_hex(name + 3, digest + 1, job->digest_size - 1);
  struct stat status;
  if (fstatat(root, name, &status, AT_SYMLINK_NOFOLLOW) < 0 || !S_ISREG(status.st_mode) || status.st_size != size) return false;
  if (!job->sealed) return true;

  int fd = openat(root, name, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
  if (fd < 0) return false;
  bool sealed = check_seal(fd, digest, job->digest_size) == 0;
  close(fd);
  return sealed;
}

static void run_census(task *base) {
  census *job = (census *)base;
  int root = open(job->root, O_PATH | O_DIRECTORY | O_CLOEXEC);
  for (size_t i = 0; i < job->offsets.length; i++) {
    size_t offset = ((const uint32_t *)job->offsets.data)[i];
    bool in_bounds = i < job->sizes.length && offset + job->digest_size <= job->bytes.length;
    job->absent += !(in_bounds && is_present(job, root, job->bytes.data + offset, ((const double *)job->sizes.data)[i]));
  }
  if (root >= 0) close(root);
}

static napi_value finish_census(napi_env env, task *base) {
  census *job = (census *)base;
  free(job->root);
  return js_number(env, job->absent);
}

/* ({root, sealed, digestSize, bytes, digestOffsets, sizes}) => Promise<number> */
JS_FUNCTION(js_count_absent) {
  ARGUMENTS(1);
  census *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_census, .finish = finish_census};
  job->root = to_string(env, property(env, args[0], "root"));
  job->sealed = to_bool(env, property(env, args[0], "sealed"));
  job->digest_size = to_int(env, property(env, args[0], "digestSize"));
  job->bytes = to_span(env, property(env, args[0], "bytes"));
  job->offsets = to_span(env, property(env, args[0], "digestOffsets"));
  job->sizes = to_span(env, property(env, args[0], "sizes"));
  return start_task(env, &job->base, args[0]);
}
