#include "presence.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "files.h"

/* From this many wanted names in a folder, listing it is quicker than asking for each. */
enum { WORTH_LISTING = 32 };

typedef struct {
  task base;
  char *root;
  bool sealed;
  size_t digest_size, count;
  const uint8_t *digests;
  /* NULL if a regular file of that name is enough. */
  const double *sizes;
  uint8_t *present;
  /* This task's share of the 256 folders. */
  unsigned first_folder, end_folder;
} census;

/* One of the digests. Its next bytes are copied out, so that sorting seldom has to look at the rest. */
typedef struct {
  uint64_t key;
  uint32_t index;
} wanted;

static uint64_t key_of(const uint8_t *digest) {
  uint64_t key = 0;
  for (int i = 0; i < 8; i++) key = key << 8 | digest[i];
  return key;
}

static int by_key(const void *a, const void *b) {
  uint64_t left = ((const wanted *)a)->key, right = ((const wanted *)b)->key;
  return (left > right) - (left < right);
}

static const uint8_t *digest_of(const census *job, const wanted *item) {
  return job->digests + item->index * job->digest_size;
}

static bool is_present(const census *job, int folder, const wanted *item) {
  char name[2 * MAX_DIGEST] = {0};
  write_hex(name, digest_of(job, item) + 1, job->digest_size - 1);
  struct stat status;
  if (fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW) < 0 || !S_ISREG(status.st_mode)) return false;
  if (!job->sizes) return true;
  if (status.st_size != job->sizes[item->index]) return false;
  if (!job->sealed) return true;

  int fd = open_to_read(folder, name);
  if (fd < 0) return false;
  bool sealed = check_seal(fd, digest_of(job, item), job->digest_size) == 0;
  close(fd);
  return sealed;
}

/* The key of the digest that a name in this folder stands for. Other names give some key, and fail the comparison. */
static uint64_t key_of_name(unsigned folder, const char *name) {
  uint64_t key = folder;
  for (int i = 0; i < 14; i++) key = key << 4 | (((name[i] & 15) + 9 * (name[i] >> 6 & 1)) & 15);
  return key;
}

static void mark_listed(const census *job, DIR *listing, const wanted *items, size_t count) {
  size_t name_length = 2 * (job->digest_size - 1);
  for (struct dirent *entry; (entry = readdir(listing));) {
    if (entry->d_type != DT_REG || strlen(entry->d_name) != name_length) continue;
    wanted sought = {.key = key_of_name(items->key >> 56, entry->d_name)};
    const wanted *item = bsearch(&sought, items, count, sizeof sought, by_key);
    while (item && item > items && item[-1].key == sought.key) item--;
    for (; item && item < items + count && item->key == sought.key; item++) {
      char name[2 * MAX_DIGEST];
      write_hex(name, digest_of(job, item) + 1, job->digest_size - 1);
      if (memcmp(name, entry->d_name, name_length) == 0) job->present[item->index] = 1;
    }
  }
}

/* Whatever a listing does not show is asked for singly, since some filesystems list no types. */
static void check_folder(const census *job, int root, const wanted *items, size_t count) {
  char name[3] = {0};
  write_hex(name, digest_of(job, items), 1);
  int folder = openat(root, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (folder < 0) return;
  DIR *listing = !job->sizes && count >= WORTH_LISTING ? fdopendir(folder) : NULL;
  if (listing) mark_listed(job, listing, items, count);
  for (const wanted *item = items; item < items + count; item++) {
    if (!job->present[item->index]) job->present[item->index] = is_present(job, folder, item);
  }
  if (listing) closedir(listing);
  else close(folder);
}

static void run_census(task *base) {
  census *job = (census *)base;
  wanted *items = allocate(job->count, sizeof *items);
  size_t count = 0;
  for (size_t i = 0; i < job->count; i++) {
    const uint8_t *digest = job->digests + i * job->digest_size;
    if (*digest >= job->first_folder && *digest < job->end_folder) items[count++] = (wanted){key_of(digest), i};
  }
  qsort(items, count, sizeof *items, by_key);

  int root = open(job->root, O_PATH | O_DIRECTORY | O_CLOEXEC);
  for (size_t first = 0, end = 0; root >= 0 && first < count; first = end) {
    while (end < count && items[end].key >> 56 == items[first].key >> 56) end++;
    check_folder(job, root, items + first, end - first);
  }
  if (root >= 0) close(root);
  free(items);
}

static napi_value finish_census(napi_env env, task *base) {
  free(((census *)base)->root);
  return js_null(env);
}

/* ({root, sealed, digestSize, digests, sizes or null, present, firstFolder, endFolder}) => Promise<null>
 * Sets the byte in `present` of each object that is there. */
JS_FUNCTION(js_find_present) {
  ARGUMENTS(1);
  span digests = to_span(env, property(env, args[0], "digests"));
  span sizes = to_span(env, property(env, args[0], "sizes"));
  span present = to_span(env, property(env, args[0], "present"));
  size_t digest_size = to_int(env, property(env, args[0], "digestSize")) == MAX_DIGEST ? MAX_DIGEST : 32;
  if (digests.length != present.length * digest_size || (sizes.data && sizes.length != present.length)) {
    napi_throw_range_error(env, NULL, "the columns differ in length");
    return NULL;
  }
  census *job = allocate(1, sizeof *job);
  *job = (census){
      .base = {.run = run_census, .finish = finish_census},
      .root = to_string(env, property(env, args[0], "root")),
      .sealed = to_bool(env, property(env, args[0], "sealed")),
      .digest_size = digest_size,
      .count = present.length,
      .digests = digests.data,
      .sizes = (const double *)sizes.data,
      .present = present.data,
      .first_folder = to_int(env, property(env, args[0], "firstFolder")),
      .end_folder = to_int(env, property(env, args[0], "endFolder")),
  };
  return start_task(env, &job->base, args[0]);
}
