#include "ingest.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#include "codecs.h"
#include "files.h"
#include "hasher.h"
#include "owner.h"

/* The most that a file without a path may hold: twice the longest digest. */
enum { MAX_INLINE = 2 * MAX_DIGEST };
enum { INFLATE_WINDOW = 256 * 1024, WRITE_BEHIND = 4 * 1024 * 1024 };

/* A file on its way in. It lives across steps when its bytes arrive in several. */
typedef struct {
  char *path;
  span header;
  uint64_t size;
  int algorithm;
  bool deflated;
  bool seal;
  owner creator;

  int fd;
  bool created;
  hasher *hasher;
  z_stream *inflater;
  bool stream_ended;
  uint64_t produced;
  uint8_t content[MAX_INLINE];

  /* What is wrong with the input, or else which system call failed. */
  const char *fault;
  int error;
} incoming;

typedef struct {
  incoming *file;
  span *chunks;
  uint32_t chunk_count;
  bool last;
  file_hashes hashes;
} step;

typedef struct {
  task base;
  span scratch;
  step *steps;
  uint32_t count;
} ingest_task;

static bool fail(incoming *file, const char *fault, int error) {
  file->fault = fault;
  file->error = error;
  return false;
}

static void release(incoming *file) {
  if (file->fd >= 0) close(file->fd);
  if (file->inflater) inflateEnd(file->inflater);
  hasher_free(file->hasher);
  free(file->inflater);
  free(file->header.data);
  free(file->path);
  file->fd = -1;
  file->inflater = NULL;
  file->hasher = NULL;
  file->header = (span){0};
  file->path = NULL;
}

static void discard(incoming *file) {
  if (file->created && file->path) unlink(file->path);
  release(file);
}

static bool begin(incoming *file) {
  file->hasher = hasher_new(file->algorithm, file->header);
  if (!file->path) return file->size <= MAX_INLINE || fail(file, "open", EFBIG);
  file->fd = create_as(file->creator, file->path);
  file->created = file->fd >= 0;
  return file->created || fail(file, "open", errno);
}

static bool emit(incoming *file, const uint8_t *data, size_t length) {
  if (length == 0) return true;
  if (length > file->size - file->produced) return fail(file, "oversized", 0);
  hasher_update(file->hasher, data, length);
  if (!file->path) memcpy(file->content + file->produced, data, length);
  for (size_t done = 0; file->path && done < length;) {
    ssize_t written = TEMP_FAILURE_RETRY(write(file->fd, data + done, length - done));
    if (written < 0) return fail(file, "write", errno);
    done += written;
  }
  /* The disk starts on a large file now, and so has less left to do when the transaction waits for it. */
  if (file->path && (file->produced + length) / WRITE_BEHIND > file->produced / WRITE_BEHIND) {
    sync_file_range(file->fd, 0, (file->produced + length) / WRITE_BEHIND * WRITE_BEHIND, SYNC_FILE_RANGE_WRITE);
  }
  file->produced += length;
  return true;
}

static bool inflate_chunk(incoming *file, span chunk, span scratch) {
  if (chunk.length == 0) return true;
  if (!file->inflater) {
    file->inflater = allocate(1, sizeof(z_stream));
    if (inflateInit2(file->inflater, -MAX_WBITS) != Z_OK) return fail(file, "inflate", ENOMEM);
  }
  z_stream *stream = file->inflater;
  stream->next_in = chunk.data;
  stream->avail_in = chunk.length;
  while (!file->stream_ended) {
    /* One byte past the declared size is enough to expose a file that lies about it. */
    uint64_t room = file->size - file->produced + 1;
    if (room > INFLATE_WINDOW) room = INFLATE_WINDOW;
    stream->next_out = scratch.data;
    stream->avail_out = room;
    int status = inflate(stream, Z_NO_FLUSH);
    if (status == Z_MEM_ERROR) return fail(file, "inflate", ENOMEM);
    if (status != Z_OK && status != Z_STREAM_END && status != Z_BUF_ERROR) return fail(file, "garbled", 0);
    if (!emit(file, scratch.data, room - stream->avail_out)) return false;
    file->stream_ended = status == Z_STREAM_END;
    if (stream->avail_out > 0) break;
  }
  return stream->avail_in == 0 || fail(file, "trailing", 0);
}

/* libdeflate is three times as fast as zlib, but needs all of the input and output in memory. */
static bool inflate_at_once(const step *work, span scratch) {
  if (work->file->size > scratch.length) return false;
  span output = {scratch.data, work->file->size};
  if (work->chunk_count == 1) return inflate_whole(work->chunks[0], output);

  span input = {scratch.data + output.length, 0};
  for (uint32_t i = 0; i < work->chunk_count; i++) {
    span chunk = work->chunks[i];
    if (chunk.length > scratch.length - output.length - input.length) return false;
    if (chunk.length > 0) memcpy(input.data + input.length, chunk.data, chunk.length);
    input.length += chunk.length;
  }
  return inflate_whole(input, output);
}

static bool consume(const step *work, span scratch) {
  incoming *file = work->file;
  if (file->deflated && work->last && !file->inflater && inflate_at_once(work, scratch)) {
    return emit(file, scratch.data, file->size);
  }
  for (uint32_t i = 0; i < work->chunk_count; i++) {
    span chunk = work->chunks[i];
    if (!(file->deflated ? inflate_chunk(file, chunk, scratch) : emit(file, chunk.data, chunk.length))) return false;
  }
  return true;
}

static bool complete(incoming *file, file_hashes *hashes) {
  if (file->produced < file->size || (file->inflater && !file->stream_ended)) return fail(file, "truncated", 0);
  hasher_finish(file->hasher, hashes);
  if (!file->path) return true;

  int status = close(file->fd);
  file->fd = -1;
  if (status < 0) return fail(file, "write", errno);
  status = file->seal ? seal_file(file->path, file->algorithm, hashes) : 0;
  return status == 0 || fail(file, "seal", -status);
}

static void run_steps(task *base) {
  ingest_task *job = (ingest_task *)base;
  for (step *work = job->steps; work < job->steps + job->count; work++) {
    incoming *file = work->file;
    bool good = !file->fault && (file->hasher || begin(file)) && consume(work, job->scratch) &&
                (!work->last || complete(file, &work->hashes));
    if (!good) discard(file);
    else if (work->last) release(file);
  }
}

static napi_value step_result(napi_env env, const step *work) {
  const incoming *file = work->file;
  if (file->fault) {
    napi_value failure = NULL;
    napi_create_object(env, &failure);
    napi_set_named_property(env, failure, "fault", js_string(env, file->fault));
    napi_set_named_property(env, failure, "status", js_number(env, -file->error));
    return failure;
  }
  return work->last ? js_hashes(env, &work->hashes, file->created ? NULL : file->content) : js_null(env);
}

static napi_value finish_steps(napi_env env, task *base) {
  ingest_task *job = (ingest_task *)base;
  napi_value results = js_array(env, 0, NULL);
  for (uint32_t i = 0; i < job->count; i++) {
    if (env) napi_set_element(env, results, i, step_result(env, &job->steps[i]));
    free(job->steps[i].chunks);
  }
  free(job->steps);
  return results;
}

static void finalize(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  release(data);
  free(data);
}

static incoming *to_incoming(napi_env env, napi_value handle) {
  void *file = NULL;
  napi_get_value_external(env, handle, &file);
  return file;
}

/* (path or null, header or null, size, algorithm, deflated, seal, owner or null) => handle. Touches no file yet. */
JS_FUNCTION(js_ingest_open) {
  ARGUMENTS(7);
  incoming *file = allocate(1, sizeof *file);
  span header = to_span(env, args[1]);
  file->path = to_string(env, args[0]);
  file->header = (span){allocate(header.length, 1), header.length};
  if (header.length > 0) memcpy(file->header.data, header.data, header.length);
  file->size = to_int(env, args[2]);
  file->algorithm = to_int(env, args[3]);
  file->deflated = to_bool(env, args[4]);
  file->seal = to_bool(env, args[5]);
  file->creator = to_owner(env, args[6]);
  file->fd = -1;

  napi_value handle = NULL;
  napi_create_external(env, file, finalize, NULL, &handle);
  return handle;
}

/* ({scratch, steps: [handle, chunks, last][]}) => Promise<(hashes | failure | null)[]>
 * A handle may be in one running batch at a time. */
JS_FUNCTION(js_ingest_run) {
  ARGUMENTS(1);
  span scratch = to_span(env, property(env, args[0], "scratch"));
  if (scratch.length < INFLATE_WINDOW) {
    napi_throw_range_error(env, NULL, "the scratch buffer is too small");
    return NULL;
  }
  napi_value steps = property(env, args[0], "steps");
  ingest_task *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_steps, .finish = finish_steps};
  job->scratch = scratch;
  job->count = length_of(env, steps);
  job->steps = allocate(job->count, sizeof(step));
  for (uint32_t i = 0; i < job->count; i++) {
    napi_value fields = element(env, steps, i), chunks = element(env, fields, 1);
    step *work = &job->steps[i];
    work->file = to_incoming(env, element(env, fields, 0));
    work->last = to_bool(env, element(env, fields, 2));
    work->chunk_count = length_of(env, chunks);
    work->chunks = allocate(work->chunk_count, sizeof(span));
    for (uint32_t c = 0; c < work->chunk_count; c++) work->chunks[c] = to_span(env, element(env, chunks, c));
  }
  return start_task(env, &job->base, args[0]);
}

/* (handle): removes an unfinished file. Not while the handle is in a running batch. */
JS_FUNCTION(js_ingest_discard) {
  ARGUMENTS(1);
  discard(to_incoming(env, args[0]));
  return NULL;
}
