#include "bridge.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

void *allocate(size_t count, size_t size) {
  void *memory = calloc(count ? count : 1, size);
  if (!memory) napi_fatal_error("cfstore", NAPI_AUTO_LENGTH, "out of memory", NAPI_AUTO_LENGTH);
  return memory;
}

int start_thread(pthread_t *thread, void *(*run)(void *), void *data) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 8 * 1024 * 1024);
  int error = pthread_create(thread, &attributes, run, data);
  pthread_attr_destroy(&attributes);
  return error;
}

bool is_ending(napi_env env) {
  napi_value null = js_null(env);
  return napi_strict_equals(env, null, null, &(bool){false}) != napi_ok;
}

bool is_null(napi_env env, napi_value value) {
  napi_valuetype type = napi_undefined;
  napi_typeof(env, value, &type);
  return type == napi_null || type == napi_undefined;
}

bool to_bool(napi_env env, napi_value value) {
  bool result = false;
  napi_get_value_bool(env, value, &result);
  return result;
}

int64_t to_int(napi_env env, napi_value value) {
  int64_t result = -1;
  napi_get_value_int64(env, value, &result);
  return result;
}

span to_span(napi_env env, napi_value value) {
  void *data = NULL;
  size_t length = 0;
  napi_get_typedarray_info(env, value, NULL, &length, &data, NULL, NULL);
  return (span){data, length};
}

char *to_string(napi_env env, napi_value value) {
  if (is_null(env, value)) return NULL;
  size_t length = 0;
  bool is_text = napi_get_value_string_utf8(env, value, NULL, 0, &length) == napi_ok;
  span bytes = is_text ? (span){NULL, length} : to_span(env, value);
  char *text = allocate(bytes.length + 1, 1);
  if (is_text) napi_get_value_string_utf8(env, value, text, length + 1, NULL);
  else if (bytes.length > 0) memcpy(text, bytes.data, bytes.length);
  if (strlen(text) != bytes.length) text[0] = '\0';
  return text;
}

uint32_t length_of(napi_env env, napi_value array) {
  uint32_t length = 0;
  napi_get_array_length(env, array, &length);
  return length;
}

napi_value element(napi_env env, napi_value array, uint32_t index) {
  napi_value value = NULL;
  napi_get_element(env, array, index, &value);
  return value;
}

napi_value property(napi_env env, napi_value object, const char *name) {
  napi_value value = NULL;
  napi_get_named_property(env, object, name, &value);
  return value;
}

napi_value js_null(napi_env env) {
  napi_value value = NULL;
  napi_get_null(env, &value);
  return value;
}

napi_value js_number(napi_env env, double number) {
  napi_value value = NULL;
  napi_create_double(env, number, &value);
  return value;
}

napi_value js_string(napi_env env, const char *text) {
  napi_value value = NULL;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &value);
  return value;
}

void advise_within(span bytes, size_t unit, int advice) {
  size_t skipped = -(uintptr_t)bytes.data % unit;
  if (bytes.length > skipped) madvise(bytes.data + skipped, (bytes.length - skipped) / unit * unit, advice);
}

void prefer_huge_pages(span bytes) {
  advise_within(bytes, HUGE_PAGE, MADV_HUGEPAGE);
}

void write_hex(char *text, const uint8_t *bytes, size_t length) {
  for (size_t i = 0; i < length; i++) {
    text[2 * i] = "0123456789abcdef"[bytes[i] >> 4];
    text[2 * i + 1] = "0123456789abcdef"[bytes[i] & 15];
  }
}

napi_value js_hex(napi_env env, const uint8_t *bytes, size_t length) {
  char text[128];
  if (length > sizeof text / 2) length = sizeof text / 2;
  write_hex(text, bytes, length);
  napi_value value = NULL;
  napi_create_string_latin1(env, text, 2 * length, &value);
  return value;
}

napi_value js_buffer(napi_env env, const void *bytes, size_t length) {
  napi_value value = NULL;
  napi_create_buffer_copy(env, length, length ? bytes : "", NULL, &value);
  return value;
}

napi_value js_array(napi_env env, size_t count, const napi_value *values) {
  napi_value array = NULL;
  napi_create_array_with_length(env, count, &array);
  for (size_t i = 0; i < count; i++) napi_set_element(env, array, i, values[i]);
  return array;
}

napi_value js_status(napi_env env, long result) {
  return js_number(env, result < 0 ? -errno : result);
}

static void run_task(napi_env env, void *data) {
  (void)env;
  task *job = data;
  job->run(job);
}

static void finish_task(napi_env env, napi_status status, void *data) {
  (void)status; /* Tasks are never cancelled. */
  task *job = data;
  napi_resolve_deferred(env, job->deferred, job->finish(env, job));
  if (job->borrowed) napi_delete_reference(env, job->borrowed);
  if (job->work) napi_delete_async_work(env, job->work);
  free(job);
}

static void discard_task(task *job) {
  job->finish(NULL, job);
  free(job);
}

/* NULL under the same condition as `is_ending`. The job may then lack some of its arguments, and must not run. */
static napi_value make_promise(napi_env env, task *job, napi_value borrowed) {
  napi_value promise = NULL;
  if (napi_create_promise(env, &job->deferred, &promise) != napi_ok) {
    discard_task(job);
    return NULL;
  }
  if (borrowed) napi_create_reference(env, borrowed, 1, &job->borrowed);
  return promise;
}

/* Node waits for work on its pool before it frees a worker's memory. */
static void queue_task(napi_env env, task *job) {
  napi_create_async_work(env, NULL, js_string(env, "cfstore"), run_task, finish_task, job, &job->work);
  napi_queue_async_work(env, job->work);
}

napi_value start_task(napi_env env, task *job, napi_value borrowed) {
  napi_value promise = make_promise(env, job, borrowed);
  if (promise) queue_task(env, job);
  return promise;
}

static void *run_long_task(void *data) {
  task *job = data;
  job->run(job);
  napi_call_threadsafe_function(job->on_done, job, napi_tsfn_nonblocking);
  return NULL;
}

/* Runs when the JavaScript thread ends first, before Node frees the job's buffers and `on_done`. */
static void stop_long_task(void *data) {
  task *job = data;
  job->stopping = true;
  pthread_join(job->thread, NULL);
}

static void finish_long_task(napi_env env, napi_value callback, void *context, void *data) {
  (void)callback, (void)context;
  task *job = data;
  if (job->stopping) {
    discard_task(job);
    return;
  }
  pthread_join(job->thread, NULL);
  napi_remove_env_cleanup_hook(env, stop_long_task, job);
  napi_release_threadsafe_function(job->on_done, napi_tsfn_release);
  finish_task(env, napi_ok, job);
}

napi_value start_long_task(napi_env env, task *job, napi_value borrowed) {
  napi_value promise = make_promise(env, job, borrowed);
  if (!promise) return NULL;
  bool can_report = napi_create_threadsafe_function(env, NULL, NULL, js_string(env, "cfstore"), 0, 1, NULL, NULL, NULL,
                                                    finish_long_task, &job->on_done) == napi_ok;
  if (can_report && start_thread(&job->thread, run_long_task, job) == 0) {
    /* Hooks run in reverse, so this one runs before that of `on_done`. */
    napi_add_env_cleanup_hook(env, stop_long_task, job);
  } else {
    if (can_report) napi_release_threadsafe_function(job->on_done, napi_tsfn_release);
    queue_task(env, job);
  }
  return promise;
}
