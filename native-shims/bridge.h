/* Conversions between JavaScript and C, and work on Node's thread pool.
 *
 * src/native/ is the only caller and its types vouch for the arguments. A system call that fails
 * returns -errno to JavaScript, which words the error. */
#pragma once

#include <errno.h>
#include <node_api.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <unistd.h>

/* musl lacks it. */
#ifndef TEMP_FAILURE_RETRY
#define TEMP_FAILURE_RETRY(call) \
  ({ \
    long outcome; \
    do outcome = (call); \
    while (outcome < 0 && errno == EINTR); \
    outcome; \
  })
#endif

#define JS_FUNCTION(name) napi_value name(napi_env env, napi_callback_info info)

#define ARGUMENTS(count) \
  napi_value args[count]; \
  napi_get_cb_info(env, info, &(size_t){count}, args, NULL, NULL)

typedef struct {
  uint8_t *data;
  size_t length;
} span;

/* Zeroed. Like Node itself, ends the process when memory runs out. */
void *allocate(size_t count, size_t size);
/* madvise on those whole, aligned units that lie within the bytes. */
void advise_within(span bytes, size_t unit, int advice);
enum { HUGE_PAGE = 2 * 1024 * 1024 };
void prefer_huge_pages(span bytes);
/* pthread_create with a stack as large as glibc's. musl's 128 KiB is less than the buffers that jobs keep there. */
int start_thread(pthread_t *thread, void *(*run)(void *), void *data);
/* Two characters a byte, and no NUL. */
void write_hex(char *text, const uint8_t *bytes, size_t length);

/* Whether this worker has been told to end. From that moment reading a property or an element gives NULL, so ask
 * after reading the arguments, and before acting on them. */
bool is_ending(napi_env env);

bool is_null(napi_env env, napi_value value);
bool to_bool(napi_env env, napi_value value);
int64_t to_int(napi_env env, napi_value value);
/* Empty for null. The bytes stay JavaScript's. */
span to_span(napi_env env, napi_value value);
/* Of a string or a Buffer; NULL for null. The caller frees it. One with a NUL becomes "", which names no file. */
char *to_string(napi_env env, napi_value value);

uint32_t length_of(napi_env env, napi_value array);
napi_value element(napi_env env, napi_value array, uint32_t index);
napi_value property(napi_env env, napi_value object, const char *name);

napi_value js_null(napi_env env);
napi_value js_number(napi_env env, double value);
napi_value js_string(napi_env env, const char *text);
napi_value js_hex(napi_env env, const uint8_t *bytes, size_t length);
napi_value js_buffer(napi_env env, const void *bytes, size_t length);
napi_value js_array(napi_env env, size_t count, const napi_value *values);
/* `result` itself, or -errno when it is negative. */
napi_value js_status(napi_env env, long result);

/* The first member of each kind of job. */
typedef struct task {
  /* Runs on the thread pool. */
  void (*run)(struct task *);
  /* Runs on the JavaScript thread: makes the promise's value and frees what the job owns.
   * If that thread is ending, `run` may have been skipped, and any Node-API call may fail. */
  napi_value (*finish)(napi_env, struct task *);
  /* Set when the JavaScript thread is ending, and waits for a long task. */
  atomic_bool stopping;
  napi_async_work work;
  napi_threadsafe_function on_done;
  pthread_t thread;
  napi_deferred deferred;
  napi_ref borrowed;
} task;

/* Returns a promise, and keeps `borrowed` (or NULL) alive until it settles. Frees `job`. */
napi_value start_task(napi_env env, task *job, napi_value borrowed);
/* The same on a thread of its own, for work that should use every core and not hold up the pool. */
napi_value start_long_task(napi_env env, task *job, napi_value borrowed);
