#include "mover.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "hasher.h"
#include "owner.h"

typedef struct {
  task base;
  int staging_fd;
  char *root;
  owner mover;
  size_t digest_size, name_size, count;
  const uint8_t *digests;
  const char *names;
  int32_t *statuses;
  int status;
} move_task;

/* By its number, since musl has no renameat2. */
static int rename_if_absent(int from_folder, const char *from, int to_folder, const char *to) {
  if (syscall(SYS_renameat2, from_folder, from, to_folder, to, RENAME_NOREPLACE) == 0) return 0;
  if (errno != EINVAL && errno != ENOSYS) return -errno;
  /* This filesystem has no RENAME_NOREPLACE. */
  return linkat(from_folder, from, to_folder, to, 0) < 0 || unlinkat(from_folder, from, 0) < 0 ? -errno : 0;
}

/* (from, to) => 0 */
JS_FUNCTION(js_rename_if_absent) {
  ARGUMENTS(2);
  char *from = to_string(env, args[0]), *to = to_string(env, args[1]);
  int status = rename_if_absent(AT_FDCWD, from, AT_FDCWD, to);
  free(from);
  free(to);
  return js_number(env, status);
}

/* (path, path) => 0 */
JS_FUNCTION(js_exchange) {
  ARGUMENTS(2);
  char *one = to_string(env, args[0]), *other = to_string(env, args[1]);
  napi_value result = js_status(env, syscall(SYS_renameat2, AT_FDCWD, one, AT_FDCWD, other, RENAME_EXCHANGE));
  free(one);
  free(other);
  return result;
}

static int move_object(const move_task *job, int root, size_t index) {
  const char *from = job->names + index * job->name_size;
  const uint8_t *digest = job->digests + index * job->digest_size;
  if (!memchr(from, 0, job->name_size)) return -ENAMETOOLONG;
  char to[2 * MAX_DIGEST + 2] = {[2] = '/'};
  write_hex(to, digest, 1);
  write_hex(to + 3, digest + 1, job->digest_size - 1);
  return rename_if_absent(job->staging_fd, from, root, to);
}

static void run_moves(task *base) {
  move_task *job = (move_task *)base;
  int root = syncfs(job->staging_fd) < 0 ? -1 : open(job->root, O_PATH | O_DIRECTORY | O_CLOEXEC);
  if (root < 0) {
    job->status = -errno;
    return;
  }
  if (job->mover.uid) act_as(job->mover);
  for (size_t i = 0; i < job->count; i++) job->statuses[i] = move_object(job, root, i);
  if (job->mover.uid) act_as((owner){0});
  close(root);
}

static napi_value finish_moves(napi_env env, task *base) {
  move_task *job = (move_task *)base;
  free(job->root);
  return js_number(env, job->status);
}

/* ({stagingFd, root, owner or null, digests, names, statuses}) => Promise<0, or the failure of the sync that comes
 * first> Digests and names each have one size. */
JS_FUNCTION(js_move_objects) {
  ARGUMENTS(1);
  span digests = to_span(env, property(env, args[0], "digests"));
  span names = to_span(env, property(env, args[0], "names"));
  span statuses = to_span(env, property(env, args[0], "statuses"));
  size_t count = statuses.length, digest_size = count ? digests.length / count : 32;
  if (digest_size != 32 && digest_size != MAX_DIGEST) {
    napi_throw_range_error(env, NULL, "the columns differ in length");
    return NULL;
  }
  move_task *job = allocate(1, sizeof *job);
  *job = (move_task){
      .base = {.run = run_moves, .finish = finish_moves},
      .staging_fd = to_int(env, property(env, args[0], "stagingFd")),
      .root = to_string(env, property(env, args[0], "root")),
      .mover = to_owner(env, property(env, args[0], "owner")),
      .digest_size = digest_size,
      .name_size = count ? names.length / count : 0,
      .count = count,
      .digests = digests.data,
      .names = (const char *)names.data,
      .statuses = (int32_t *)statuses.data,
  };
  return start_task(env, &job->base, args[0]);
}
