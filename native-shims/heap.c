#include "heap.h"

#include <malloc.h>

/* (): V8 collects at once when it hears of more outside memory than half of its heap's limit, which is at most 4 GiB.
 * Its own function for that would need a flag, and no flag can safely be set after the start. */
JS_FUNCTION(js_collect_garbage) {
  (void)info;
  const int64_t claimed = (int64_t)4 << 30;
  int64_t total = 0;
  if (napi_adjust_external_memory(env, claimed, &total) == napi_ok) napi_adjust_external_memory(env, -claimed, &total);
  return NULL;
}

/* (bytes): from now on, malloc gives back any freed stretch of this size. Left alone, glibc raises that to 64 MiB,
 * for each thread. */
JS_FUNCTION(js_limit_malloc_slack) {
  ARGUMENTS(1);
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, to_int(env, args[0]));
  mallopt(M_TRIM_THRESHOLD, to_int(env, args[0]));
#endif
  return NULL;
}

/* (): gives back the free pages between those that malloc has handed out. */
JS_FUNCTION(js_trim_malloc) {
  (void)env, (void)info;
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return NULL;
}
