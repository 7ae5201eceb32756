#include "xz.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "codecs.h"
#include "liblzma.h"

enum { PRESET = 8 };
enum { PAUSE_MICROSECONDS = 1000, MAX_OUTPUT_STEP = 1024 * 1024 };
enum { STEP = 64 * 1024 };

static struct {
  bool loaded;
  uint8_t (*preset)(xz_options *, uint32_t);
  int (*start_encoder)(xz_stream *, const xz_filter *, int);
  size_t (*bound)(size_t);
  int (*start)(xz_stream *, uint64_t, uint32_t);
  int (*code)(xz_stream *, int);
  void (*end)(xz_stream *);
} lzma;

static void load_lzma(void) {
  void *library = dlopen("liblzma.so.5", RTLD_NOW);
  lzma.loaded = library && BIND(library, lzma.start, "lzma_stream_decoder") && BIND(library, lzma.code, "lzma_code") &&
                BIND(library, lzma.end, "lzma_end") && BIND(library, lzma.preset, "lzma_lzma_preset") &&
                BIND(library, lzma.start_encoder, "lzma_stream_encoder") &&
                BIND(library, lzma.bound, "lzma_stream_buffer_bound");
}

static bool has_lzma(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load_lzma);
  return lzma.loaded;
}

typedef struct {
  task base;
  int input_fd;
  off_t input_offset;
  /* The output goes to `output_fd` unless that is -1. */
  span output;
  int output_fd;
  uint64_t size;
  span dictionary;
  bool dictionary_in_use;
  uint64_t memory_limit;
  /* JavaScript sets this byte to stop the job. */
  const volatile uint8_t *cancelled;
  /* While this byte is set, the job goes no further than `head_start`. NULL if it never waits. */
  const volatile uint8_t *held;
  uint64_t head_start;
  int status;
} xz_task;

static int pump(xz_task *job, xz_stream *stream) {
  uint8_t input[STEP], window[STEP];
  bool input_ended = false;
  /* A job that had to go to the pool is not told when its worker ends, and would wait for ever. */
  bool may_wait = job->held && !job->base.work;
  for (;;) {
    if (*job->cancelled || job->base.stopping) return -ECANCELED;
    if (may_wait && *job->held && stream->total_out >= job->head_start) {
      usleep(PAUSE_MICROSECONDS);
      continue;
    }
    if (stream->avail_in == 0 && !input_ended) {
      ssize_t length = TEMP_FAILURE_RETRY(pread(job->input_fd, input, STEP, job->input_offset + stream->total_in));
      if (length < 0) return -errno;
      input_ended = length == 0;
      stream->next_in = input;
      stream->avail_in = length;
    }
    /* Once the promised size is reached, any further byte lands in the window, and is an error. */
    uint64_t room = job->size - stream->total_out;
    bool direct = job->output_fd < 0 && room > 0;
    stream->next_out = direct ? job->output.data + stream->total_out : window;
    stream->avail_out = !direct ? STEP : room < MAX_OUTPUT_STEP ? room : MAX_OUTPUT_STEP;

    int status = lzma.code(stream, input_ended ? XZ_FINISH : XZ_RUN);
    if (status == XZ_MEM_ERROR) return -ENOMEM;
    if (status == XZ_MEMLIMIT_ERROR) return -E2BIG;
    if ((status != XZ_OK && status != XZ_STREAM_END) || stream->total_out > job->size) return -EBADMSG;
    for (const uint8_t *at = window; !direct && at < stream->next_out;) {
      ssize_t written = TEMP_FAILURE_RETRY(write(job->output_fd, at, stream->next_out - at));
      if (written < 0) return -errno;
      at += written;
    }
    if (status == XZ_STREAM_END) return stream->total_out == job->size ? 0 : -EBADMSG;
  }
}

/* The dictionary is the decoder's one large allocation. liblzma always passes a count of 1. */
static void *allocate_for_decoder(void *context, size_t count, size_t size) {
  xz_task *job = context;
  if (count != 1 || size < HUGE_PAGE || size > job->dictionary.length || job->dictionary_in_use)
    return calloc(count, size);
  job->dictionary_in_use = true;
  /* The decoder reads its dictionary at random, which on small pages misses the TLB. */
  prefer_huge_pages((span){job->dictionary.data, size});
  return job->dictionary.data;
}

static void release_for_decoder(void *context, void *memory) {
  xz_task *job = context;
  if (memory == job->dictionary.data) job->dictionary_in_use = false;
  else free(memory);
}

static void run_xz(task *base) {
  xz_task *job = (xz_task *)base;
  xz_stream stream = {.allocator = &(xz_allocator){allocate_for_decoder, release_for_decoder, job}};
  if (!has_lzma()) {
    job->status = -ENOSYS;
  } else if (job->output_fd < 0 && job->size > job->output.length) {
    job->status = -EINVAL;
  } else {
    if (job->output_fd < 0) prefer_huge_pages((span){job->output.data, job->size});
    job->status = lzma.start(&stream, job->memory_limit, 0) == XZ_OK ? pump(job, &stream) : -ENOMEM;
    lzma.end(&stream);
    advise_within(job->dictionary, sysconf(_SC_PAGESIZE), MADV_DONTNEED);
  }
}

static napi_value finish_xz(napi_env env, task *base) {
  return js_number(env, ((xz_task *)base)->status);
}

/* ({inputFd, offset, buffer or null, outputFd or -1, size, dictionary if any, memoryLimit, cancelled,
 *   held and headStart if any})
 * => Promise<0, or -ENOSYS, -EBADMSG, -E2BIG, -ECANCELED> */
JS_FUNCTION(js_xz_decode) {
  ARGUMENTS(1);
  xz_task *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_xz, .finish = finish_xz};
  job->input_fd = to_int(env, property(env, args[0], "inputFd"));
  job->input_offset = to_int(env, property(env, args[0], "offset"));
  job->output = to_span(env, property(env, args[0], "buffer"));
  job->output_fd = to_int(env, property(env, args[0], "outputFd"));
  job->size = to_int(env, property(env, args[0], "size"));
  job->dictionary = to_span(env, property(env, args[0], "dictionary"));
  job->memory_limit = to_int(env, property(env, args[0], "memoryLimit"));
  job->cancelled = to_span(env, property(env, args[0], "cancelled")).data;
  job->held = to_span(env, property(env, args[0], "held")).data;
  job->head_start = to_int(env, property(env, args[0], "headStart"));
  return start_long_task(env, &job->base, args[0]);
}

typedef struct {
  task base;
  span input, output;
  uint32_t dictionary_size, literal_context_bits, position_bits, nice_length;
  bool x86;
  const volatile uint8_t *cancelled;
  int status;
} encode_task;

static int encode(encode_task *job, xz_stream *stream) {
  xz_options options = {0};
  lzma.preset(&options, PRESET);
  options.dictionary_size = job->dictionary_size;
  options.literal_context_bits = job->literal_context_bits;
  options.position_bits = job->position_bits;
  options.nice_length = job->nice_length;
  xz_filter filters[] = {{XZ_FILTER_X86, NULL}, {XZ_FILTER_LZMA2, &options}, {UINT64_MAX, NULL}};
  if (lzma.start_encoder(stream, job->x86 ? filters : filters + 1, XZ_CHECK_CRC32) != XZ_OK) return -ENOMEM;

  stream->avail_out = lzma.bound(job->input.length) + job->input.length / 64;
  stream->next_out = job->output.data = allocate(stream->avail_out, 1);
  stream->next_in = job->input.data;
  for (int status = XZ_OK; status != XZ_STREAM_END;) {
    size_t left = job->input.length - stream->total_in;
    stream->avail_in = left < STEP ? left : STEP;
    status = lzma.code(stream, left <= STEP ? XZ_FINISH : XZ_RUN);
    if (status != XZ_OK && status != XZ_STREAM_END) return -ENOMEM;
    if (*job->cancelled || job->base.stopping) return -ECANCELED;
  }
  job->output.length = stream->total_out;
  return 0;
}

static void run_encode(task *base) {
  encode_task *job = (encode_task *)base;
  xz_stream stream = {0};
  job->status = has_lzma() ? encode(job, &stream) : -ENOSYS;
  if (has_lzma()) lzma.end(&stream);
}

static napi_value finish_encode(napi_env env, task *base) {
  encode_task *job = (encode_task *)base;
  napi_value result =
      job->status < 0 ? js_number(env, job->status) : js_buffer(env, job->output.data, job->output.length);
  free(job->output.data);
  return result;
}

/* ({input, dictionarySize, literalContextBits, positionBits, niceLength, x86, cancelled})
 * => Promise<Buffer, or -ENOSYS, -ECANCELED> */
JS_FUNCTION(js_xz_encode) {
  ARGUMENTS(1);
  encode_task *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_encode, .finish = finish_encode};
  job->input = to_span(env, property(env, args[0], "input"));
  job->dictionary_size = to_int(env, property(env, args[0], "dictionarySize"));
  job->literal_context_bits = to_int(env, property(env, args[0], "literalContextBits"));
  job->position_bits = to_int(env, property(env, args[0], "positionBits"));
  job->nice_length = to_int(env, property(env, args[0], "niceLength"));
  job->x86 = to_bool(env, property(env, args[0], "x86"));
  job->cancelled = to_span(env, property(env, args[0], "cancelled")).data;
  return start_long_task(env, &job->base, args[0]);
}

int xz_decode_stream(span (*next)(void *), bool (*emit)(void *, span), void *context, uint64_t memory_limit) {
  if (!has_lzma()) return -ENOSYS;
  uint8_t window[STEP];
  xz_stream stream = {0};
  int result = lzma.start(&stream, memory_limit, XZ_CONCATENATED), action = XZ_RUN;
  bool wanted = true;
  while (result == XZ_OK && wanted) {
    if (stream.avail_in == 0 && action == XZ_RUN) {
      span input = next(context);
      stream.next_in = input.data;
      stream.avail_in = input.length;
      if (input.length == 0) action = XZ_FINISH;
    }
    stream.next_out = window;
    stream.avail_out = STEP;
    result = lzma.code(&stream, action);
    wanted = emit(context, (span){window, STEP - stream.avail_out});
  }
  lzma.end(&stream);
  if (!wanted) return -ECANCELED;
  if (result == XZ_STREAM_END) return 0;
  return result == XZ_MEMLIMIT_ERROR ? -E2BIG : result == XZ_MEM_ERROR ? -ENOMEM : -EBADMSG;
}
