/* libarchive asks for its input, and cannot be told to come back later. So it runs on a thread that takes turns with
 * JavaScript: the thread runs only while a step waits for it, and pauses when it needs input or has filled the output.
 *
 * The output is records of a u32 tag, a u32 length and that many bytes. src/native/unpacker.ts has the same tags. */
#include "unpacker.h"

#include <dlfcn.h>
#include <errno.h>
#include <locale.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "codecs.h"
#include "xz.h"

enum { TAR, XZ, ZSTD, BZIP2, LZMA, LZIP, COMPRESS, FORMAT_COUNT };
enum { DATA, PATH, SYMLINK, HARDLINK, XATTR_NAME, XATTR_VALUE, ENTRY, END, PROBLEM, NEEDS_INPUT, WARNING };
enum { ARCHIVE_OK = 0, ARCHIVE_EOF = 1, ARCHIVE_WARN = -20 };
enum { WINDOW_SIZE = 64 * 1024, RECORD_HEADER = 8 };

static struct {
  bool loaded;
  void *(*create)(void);
  int (*destroy)(void *);
  int (*support_tar)(void *), (*support_raw)(void *);
  /* By format, from ZSTD on. */
  int (*support_filter[FORMAT_COUNT])(void *);
  int (*open)(void *, void *, void *, ssize_t (*)(void *, void *, const void **), void *);
  int (*filter_count)(void *);
  int (*next)(void *, void **);
  ssize_t (*read)(void *, void *, size_t);
  int64_t (*header_position)(void *);
  const char *(*problem)(void *);
  const char *(*path)(void *), *(*symlink)(void *), *(*hardlink)(void *);
  mode_t (*mode)(void *);
  int64_t (*uid)(void *), (*gid)(void *), (*size)(void *);
  int (*xattr_reset)(void *);
  int (*xattr_next)(void *, const char **, const void **, size_t *);
} archive;

static void load_archive(void) {
  void *library = dlopen("libarchive.so.13", RTLD_NOW);
  archive.loaded =
      library && BIND(library, archive.create, "archive_read_new") &&
      BIND(library, archive.destroy, "archive_read_free") &&
      BIND(library, archive.support_tar, "archive_read_support_format_tar") &&
      BIND(library, archive.support_raw, "archive_read_support_format_raw") &&
      BIND(library, archive.support_filter[ZSTD], "archive_read_support_filter_zstd") &&
      BIND(library, archive.support_filter[BZIP2], "archive_read_support_filter_bzip2") &&
      BIND(library, archive.support_filter[LZMA], "archive_read_support_filter_lzma") &&
      BIND(library, archive.support_filter[LZIP], "archive_read_support_filter_lzip") &&
      BIND(library, archive.support_filter[COMPRESS], "archive_read_support_filter_compress") &&
      BIND(library, archive.open, "archive_read_open") && BIND(library, archive.filter_count, "archive_filter_count") &&
      BIND(library, archive.next, "archive_read_next_header") && BIND(library, archive.read, "archive_read_data") &&
      BIND(library, archive.header_position, "archive_read_header_position") &&
      BIND(library, archive.problem, "archive_error_string") && BIND(library, archive.path, "archive_entry_pathname") &&
      BIND(library, archive.symlink, "archive_entry_symlink") &&
      BIND(library, archive.hardlink, "archive_entry_hardlink") && BIND(library, archive.mode, "archive_entry_mode") &&
      BIND(library, archive.uid, "archive_entry_uid") && BIND(library, archive.gid, "archive_entry_gid") &&
      BIND(library, archive.size, "archive_entry_size") &&
      BIND(library, archive.xattr_reset, "archive_entry_xattr_reset") &&
      BIND(library, archive.xattr_next, "archive_entry_xattr_next");
}

static bool has_archive(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load_archive);
  return archive.loaded;
}

typedef struct {
  int format;
  uint64_t memory_limit;
  pthread_t thread;
  sem_t resumed, paused;
  /* With `stopping` set, the thread pauses no more, and runs to its end. */
  bool running, stopping, finished;
  int status;
  /* A copy, since libarchive goes on reading it in later steps. */
  span input;
  /* JavaScript's, and valid only during a step. */
  span output;
  size_t filled;
  uint8_t window[WINDOW_SIZE];
} unpacker;

static void take_turn(sem_t *theirs, sem_t *ours) {
  sem_post(theirs);
  while (sem_wait(ours) != 0) continue;
}

/* Adds a record, in the next step if this one has no room. False if the thread is to stop. */
static bool put(unpacker *self, uint32_t tag, const void *bytes, size_t length) {
  if (!self->stopping && RECORD_HEADER + length > self->output.length - self->filled) {
    take_turn(&self->paused, &self->resumed);
    if (!self->stopping && RECORD_HEADER + length > self->output.length) self->status = -EFBIG, self->stopping = true;
  }
  if (self->stopping) return false;
  memcpy(self->output.data + self->filled, (uint32_t[]){tag, length}, RECORD_HEADER);
  if (length > 0) memcpy(self->output.data + self->filled + RECORD_HEADER, bytes, length);
  self->filled += RECORD_HEADER + length;
  return true;
}

static void put_text(unpacker *self, uint32_t tag, const char *text) {
  if (text) put(self, tag, text, strlen(text));
}

static bool put_data(void *self, span bytes) {
  return put(self, DATA, bytes.data, bytes.length);
}

/* Empty at the end of the input. */
static span next_input(void *context) {
  unpacker *self = context;
  if (put(self, NEEDS_INPUT, NULL, 0)) take_turn(&self->paused, &self->resumed);
  return self->stopping ? (span){0} : self->input;
}

static ssize_t read_callback(void *reader, void *self, const void **bytes) {
  (void)reader;
  span input = next_input(self);
  *bytes = input.data;
  return input.length;
}

static void put_entry(unpacker *self, void *entry) {
  put_text(self, PATH, archive.path(entry));
  put_text(self, SYMLINK, archive.symlink(entry));
  put_text(self, HARDLINK, archive.hardlink(entry));
  const char *name;
  const void *value;
  size_t length;
  for (archive.xattr_reset(entry); archive.xattr_next(entry, &name, &value, &length) == ARCHIVE_OK;) {
    put_text(self, XATTR_NAME, name);
    put(self, XATTR_VALUE, value, length);
  }
  double numbers[] = {archive.mode(entry), archive.uid(entry), archive.gid(entry), archive.size(entry)};
  put(self, ENTRY, numbers, sizeof numbers);
}

/* False on any failure. A warning about a header is passed on ahead of its entry, which libostree takes too. */
static bool put_entries(unpacker *self, void *reader) {
  void *entry = NULL;
  int status;
  while (((status = archive.next(reader, &entry)) == ARCHIVE_OK || status == ARCHIVE_WARN) && !self->stopping) {
    if (status == ARCHIVE_WARN) put_text(self, WARNING, archive.problem(reader));
    if (self->format == TAR) put_entry(self, entry);
    ssize_t length;
    while ((length = archive.read(reader, self->window, WINDOW_SIZE)) > 0 && put(self, DATA, self->window, length))
      continue;
    if (length != 0) return false;
  }
  return status == ARCHIVE_EOF && put(self, END, &(double){archive.header_position(reader)}, sizeof(double));
}

static int unpack_with_libarchive(unpacker *self) {
  void *reader = archive.create();
  if (!reader) return -ENOMEM;
  /* A libarchive that was built without a decompressor warns here that it would run a program instead. */
  int support = self->format == TAR ? archive.support_tar(reader)
                                    : archive.support_raw(reader) | archive.support_filter[self->format](reader);
  int status = support == ARCHIVE_OK ? 0 : -ENOTSUP;
  /* The input counts as a filter. Each layer of compression within another would take a window of its own. */
  if (status == 0 && !(archive.open(reader, self, NULL, read_callback, NULL) == ARCHIVE_OK &&
                       archive.filter_count(reader) == (self->format == TAR ? 1 : 2) && put_entries(self, reader))) {
    put_text(self, PROBLEM, archive.problem(reader));
    status = -EBADMSG;
  }
  archive.destroy(reader);
  return status;
}

static void *run(void *context) {
  unpacker *self = context;
  /* libarchive gives names in the locale's encoding, and OSTree's are UTF-8. */
  locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", (locale_t)0);
  if (utf8) uselocale(utf8);
  while (sem_wait(&self->resumed) != 0) continue;
  int status = self->format == XZ ? xz_decode_stream(next_input, put_data, self, self->memory_limit)
                                  : unpack_with_libarchive(self);
  if (self->status == 0) self->status = status;
  uselocale(LC_GLOBAL_LOCALE);
  if (utf8) freelocale(utf8);
  self->finished = true;
  sem_post(&self->paused);
  return NULL;
}

static void stop(unpacker *self) {
  if (!self->running) return;
  self->stopping = true;
  sem_post(&self->resumed);
  pthread_join(self->thread, NULL);
  self->running = false;
  free(self->input.data);
}

static void finalize_unpacker(napi_env env, void *self, void *hint) {
  (void)env, (void)hint;
  stop(self);
  free(self);
}

static unpacker *to_unpacker(napi_env env, napi_value handle) {
  void *self = NULL;
  napi_get_value_external(env, handle, &self);
  return self;
}

/* (format, xz's memory limit) => handle, or -ENOSYS without libarchive */
JS_FUNCTION(js_unpacker_open) {
  ARGUMENTS(2);
  if (!has_archive()) return js_number(env, -ENOSYS);
  int format = to_int(env, args[0]);
  if (format < 0 || format >= FORMAT_COUNT) return js_number(env, -EINVAL);
  unpacker *self = allocate(1, sizeof *self);
  self->format = format;
  self->memory_limit = to_int(env, args[1]);
  sem_init(&self->resumed, 0, 0);
  sem_init(&self->paused, 0, 0);
  int error = start_thread(&self->thread, run, self);
  self->running = error == 0;

  napi_value handle = NULL;
  if (!error && napi_create_external(env, self, finalize_unpacker, NULL, &handle) == napi_ok) return handle;
  finalize_unpacker(env, self, NULL);
  return js_number(env, error ? -error : -ENOMEM);
}

/* (handle, input or null, output) => the length of the records, and 0 or -errno once there are no more.
 * Input is for the step after a NEEDS_INPUT, and empty input is the end. */
JS_FUNCTION(js_unpacker_step) {
  ARGUMENTS(3);
  unpacker *self = to_unpacker(env, args[0]);
  if (!self || !self->running) return js_number(env, -EBADF);
  if (self->finished) return js_number(env, self->status);
  if (!is_null(env, args[1])) {
    span input = to_span(env, args[1]);
    free(self->input.data);
    self->input = (span){allocate(input.length, 1), input.length};
    if (input.length > 0) memcpy(self->input.data, input.data, input.length);
  }
  self->output = to_span(env, args[2]);
  self->filled = 0;
  take_turn(&self->resumed, &self->paused);
  return js_number(env, self->filled > 0 ? (double)self->filled : self->status);
}

/* (handle) */
JS_FUNCTION(js_unpacker_close) {
  ARGUMENTS(1);
  unpacker *self = to_unpacker(env, args[0]);
  if (self) stop(self);
  return NULL;
}
