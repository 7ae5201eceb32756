#include "codecs.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static struct {
  bool loaded;
  void *(*create)(void);
  void (*destroy)(void *);
  int (*decompress)(void *, const void *, size_t, void *, size_t, size_t *, size_t *);
} libdeflate;

static void load_libdeflate(void) {
  void *library = dlopen("libdeflate.so.0", RTLD_NOW);
  libdeflate.loaded = library && BIND(library, libdeflate.create, "libdeflate_alloc_decompressor") &&
                      BIND(library, libdeflate.destroy, "libdeflate_free_decompressor") &&
                      BIND(library, libdeflate.decompress, "libdeflate_deflate_decompress_ex");
}

static bool has_libdeflate(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load_libdeflate);
  return libdeflate.loaded;
}

bool inflate_whole(span input, span output) {
  void *state = has_libdeflate() ? libdeflate.create() : NULL;
  if (!state) return false;
  size_t consumed = 0;
  int status = libdeflate.decompress(state, input.data, input.length, output.data, output.length, &consumed, NULL);
  libdeflate.destroy(state);
  return status == 0 && consumed == input.length;
}

JS_FUNCTION(js_has_libdeflate) {
  (void)info;
  napi_value result = NULL;
  napi_get_boolean(env, has_libdeflate(), &result);
  return result;
}

enum { ZSTD_LEVEL_PARAMETER = 100, ZSTD_CONTINUE = 0, ZSTD_END = 2 };
enum { COMPRESSION_STEP = 1024 * 1024 };

/* The layout of both ZSTD_inBuffer and ZSTD_outBuffer. */
typedef struct {
  void *data;
  size_t size;
  size_t position;
} zstd_buffer;

static struct {
  bool loaded;
  size_t (*bound)(size_t);
  size_t (*compress)(void *, size_t, const void *, size_t, int);
  unsigned (*is_error)(size_t);
  unsigned long long (*content_size)(const void *, size_t);
  size_t (*frame_size)(const void *, size_t);
  size_t (*decompress_whole)(void *, size_t, const void *, size_t);
  void *(*create)(void);
  size_t (*destroy)(void *);
  size_t (*decompress)(void *, zstd_buffer *, zstd_buffer *);
  void *(*create_encoder)(void);
  size_t (*destroy_encoder)(void *);
  size_t (*set_parameter)(void *, int, int);
  size_t (*pledge_size)(void *, unsigned long long);
  size_t (*compress_more)(void *, zstd_buffer *, zstd_buffer *, int);
} zstd;

static void load_zstd(void) {
  /* Node 22 exports a zstd of its own, to which the system library would bind its internal calls. */
  void *library = dlopen(dlsym(RTLD_DEFAULT, "ZSTD_decompressStream") ? NULL : "libzstd.so.1", RTLD_NOW);
  zstd.loaded =
      library && BIND(library, zstd.bound, "ZSTD_compressBound") && BIND(library, zstd.compress, "ZSTD_compress") &&
      BIND(library, zstd.is_error, "ZSTD_isError") && BIND(library, zstd.create, "ZSTD_createDStream") &&
      BIND(library, zstd.destroy, "ZSTD_freeDStream") && BIND(library, zstd.decompress, "ZSTD_decompressStream") &&
      BIND(library, zstd.content_size, "ZSTD_getFrameContentSize") &&
      BIND(library, zstd.frame_size, "ZSTD_findFrameCompressedSize") &&
      BIND(library, zstd.decompress_whole, "ZSTD_decompress") &&
      BIND(library, zstd.create_encoder, "ZSTD_createCCtx") && BIND(library, zstd.destroy_encoder, "ZSTD_freeCCtx") &&
      BIND(library, zstd.set_parameter, "ZSTD_CCtx_setParameter") &&
      BIND(library, zstd.pledge_size, "ZSTD_CCtx_setPledgedSrcSize") &&
      BIND(library, zstd.compress_more, "ZSTD_compressStream2");
}

static bool has_zstd(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load_zstd);
  return zstd.loaded;
}

/* (bytes, level) => Buffer, or -ENOSYS without the library */
JS_FUNCTION(js_zstd_compress) {
  ARGUMENTS(2);
  if (!has_zstd()) return js_number(env, -ENOSYS);
  span input = to_span(env, args[0]);
  size_t room = zstd.bound(input.length);
  void *output = allocate(room, 1);
  size_t length = zstd.compress(output, room, input.data, input.length, to_int(env, args[1]));
  napi_value result = zstd.is_error(length) ? js_number(env, -ENOMEM) : js_buffer(env, output, length);
  free(output);
  return result;
}

typedef struct {
  task base;
  span input, output;
  int level;
  double result;
} compress_task;

/* The encoder keeps its own window, so the input goes back step by step, faster than the output grows. */
static double compress_in_steps(const compress_task *job, void *encoder) {
  if (zstd.is_error(zstd.set_parameter(encoder, ZSTD_LEVEL_PARAMETER, job->level)) ||
      zstd.is_error(zstd.pledge_size(encoder, job->input.length)))
    return -ENOMEM;
  zstd_buffer input = {job->input.data, 0, 0}, output = {job->output.data, job->output.length, 0};
  for (;;) {
    bool is_last = job->input.length - input.position <= COMPRESSION_STEP;
    input.size = is_last ? job->input.length : input.position + COMPRESSION_STEP;
    size_t unwritten = zstd.compress_more(encoder, &output, &input, is_last ? ZSTD_END : ZSTD_CONTINUE);
    if (zstd.is_error(unwritten) || output.position == output.size) return -ENOMEM;
    advise_within((span){input.data, input.position}, sysconf(_SC_PAGESIZE), MADV_DONTNEED);
    if (is_last && unwritten == 0) return output.position;
  }
}

static void run_compress(task *base) {
  compress_task *job = (compress_task *)base;
  void *encoder = has_zstd() ? zstd.create_encoder() : NULL;
  job->result = encoder ? compress_in_steps(job, encoder) : has_zstd() ? -ENOMEM : -ENOSYS;
  if (encoder) zstd.destroy_encoder(encoder);
}

static napi_value finish_compress(napi_env env, task *base) {
  return js_number(env, ((compress_task *)base)->result);
}

/* ({input, output, level}) => Promise<length, or -ENOSYS>. The input's memory is given back, and its content lost. */
JS_FUNCTION(js_zstd_compress_into) {
  ARGUMENTS(1);
  compress_task *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_compress, .finish = finish_compress};
  job->input = to_span(env, property(env, args[0], "input"));
  job->output = to_span(env, property(env, args[0], "output"));
  job->level = to_int(env, property(env, args[0], "level"));
  return start_task(env, &job->base, args[0]);
}

/* For one frame that states its size, which needs no window and no copy. */
static napi_value zstd_decode_whole(napi_env env, span input, size_t size) {
  void *output = NULL;
  napi_value buffer = NULL;
  if (napi_create_buffer(env, size, &output, &buffer) != napi_ok) return NULL;
  /* A commit's table is read in the order of its tree, which on small pages misses the TLB at every row. */
  prefer_huge_pages((span){output, size});
  return zstd.decompress_whole(output, size, input.data, input.length) == size ? buffer : js_number(env, -EBADMSG);
}

/* Frames need not state their size, so the output grows as it fills. */
static int zstd_decode(void *state, zstd_buffer *input, zstd_buffer *output, size_t limit) {
  for (;;) {
    if (output->position == output->size) {
      size_t size = output->size ? 2 * output->size : 4 * input->size + 64;
      if (size > limit) size = limit + 1;
      void *grown = realloc(output->data, size);
      if (!grown) return -ENOMEM;
      output->data = grown;
      output->size = size;
    }
    size_t remaining = zstd.decompress(state, output, input);
    if (zstd.is_error(remaining)) return -EBADMSG;
    if (output->position > limit) return -EFBIG;
    if (input->position < input->size) continue;
    if (remaining == 0) return 0;
    if (output->position < output->size) return -EBADMSG;
  }
}

/* (bytes, limit) => Buffer, or -ENOSYS, -EBADMSG, -EFBIG */
JS_FUNCTION(js_zstd_decompress) {
  ARGUMENTS(2);
  if (!has_zstd()) return js_number(env, -ENOSYS);
  span bytes = to_span(env, args[0]);
  unsigned long long size = zstd.content_size(bytes.data, bytes.length);
  if (size > 0 && size <= (unsigned long long)to_int(env, args[1]) &&
      zstd.frame_size(bytes.data, bytes.length) == bytes.length) {
    return zstd_decode_whole(env, bytes, size);
  }
  void *state = zstd.create();
  if (!state) return js_number(env, -ENOMEM);
  zstd_buffer input = {bytes.data, bytes.length, 0}, output = {0};
  int status = zstd_decode(state, &input, &output, to_int(env, args[1]));
  napi_value result = status < 0 ? js_number(env, status) : js_buffer(env, output.data, output.position);
  zstd.destroy(state);
  free(output.data);
  return result;
}
