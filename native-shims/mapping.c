/* Touching a page that the kernel cannot read raises SIGBUS. The handler puts zeros in its place and
 * sets a flag, so JavaScript reads on and afterwards asks whether what it read was real.
 *
 * A region is one private page, whose first byte is that flag, followed by the file. */
#include "mapping.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

/* Slots are reused but never freed, so the handler can walk them without a lock. */
typedef struct slot {
  _Atomic(uint8_t *) start;
  _Atomic size_t length;
  struct slot *next;
} slot;

static _Atomic(slot *) slots;
static pthread_mutex_t slots_lock = PTHREAD_MUTEX_INITIALIZER;
static struct sigaction previous_action;
static size_t page_size;

/* Puts zeros in the place of a region's file. */
static bool drop_file(uint8_t *start, size_t length) {
  return mmap(start + page_size, length - page_size, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) !=
         MAP_FAILED;
}

static bool replace_with_zeros(uint8_t *address) {
  for (slot *region = slots; region; region = region->next) {
    uint8_t *start = region->start;
    size_t length = region->length;
    if (!start || address < start || address >= start + length || start != region->start) continue;
    start[0] = 1;
    /* All of it: nothing read from here on is trusted, and page by page could exhaust the map count. */
    return drop_file(start, length);
  }
  return false;
}

static void on_sigbus(int number, siginfo_t *details, void *context) {
  int saved_errno = errno;
  bool handled = details->si_code > 0 && replace_with_zeros(details->si_addr);
  errno = saved_errno;
  if (handled) return;
  if (previous_action.sa_flags & SA_SIGINFO) {
    previous_action.sa_sigaction(number, details, context);
  } else {
    sigaction(SIGBUS, &previous_action, NULL);
    raise(SIGBUS);
  }
}

static void install_handler(void) {
  struct sigaction action = {.sa_sigaction = on_sigbus, .sa_flags = SA_SIGINFO | SA_ONSTACK};
  page_size = sysconf(_SC_PAGESIZE);
  sigaction(SIGBUS, &action, &previous_action);
}

static void remember(uint8_t *start, size_t length) {
  pthread_mutex_lock(&slots_lock);
  slot *region = slots;
  while (region && region->start) region = region->next;
  if (!region) {
    region = allocate(1, sizeof *region);
    region->next = slots;
    slots = region;
  }
  region->length = length;
  region->start = start;
  pthread_mutex_unlock(&slots_lock);
}

/* Runs once JavaScript can no longer reach the memory. */
static void forget(napi_env env, void *start, void *length) {
  (void)env;
  pthread_mutex_lock(&slots_lock);
  for (slot *region = slots; region; region = region->next) {
    if (region->start == start) region->start = NULL;
  }
  pthread_mutex_unlock(&slots_lock);
  munmap(start, (size_t)length);
}

/* (fd, size) => ArrayBuffer. Its first byte is the flag and its last `size` bytes are the file. */
JS_FUNCTION(js_map_file) {
  ARGUMENTS(2);
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, install_handler);

  size_t size = to_int(env, args[1]), length = page_size + size;
  uint8_t *start = mmap(NULL, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (start == MAP_FAILED) return js_status(env, -1);
  if (mprotect(start, page_size, PROT_READ | PROT_WRITE) < 0 ||
      (size > 0 &&
       mmap(start + page_size, size, PROT_READ, MAP_SHARED | MAP_FIXED, to_int(env, args[0]), 0) == MAP_FAILED)) {
    napi_value failure = js_status(env, -1);
    munmap(start, length);
    return failure;
  }
  remember(start, length);

  napi_value buffer = NULL;
  napi_status status = napi_create_external_arraybuffer(env, start, length, forget, (void *)length, &buffer);
  /* A worker that is ending is refused, and `forget` may then never run. Only after a generic failure is it sure to. */
  if (status != napi_ok && status != napi_generic_failure && size > 0) drop_file(start, length);
  return buffer;
}

/* (Buffer): gives back the whole pages within it. A file's come in again on demand, and others read as zeros. */
JS_FUNCTION(js_release_memory) {
  ARGUMENTS(1);
  advise_within(to_span(env, args[0]), sysconf(_SC_PAGESIZE), MADV_DONTNEED);
  return NULL;
}

/* (ArrayBuffer): every view of it becomes empty. */
JS_FUNCTION(js_unmap_file) {
  ARGUMENTS(1);
  void *start = NULL;
  size_t length = 0;
  napi_get_arraybuffer_info(env, args[0], &start, &length);
  /* `forget` waits for a garbage collection. The file must go now: gc takes an image that is open for a mounted one. */
  if (length > page_size) drop_file(start, length);
  napi_detach_arraybuffer(env, args[0]);
  return NULL;
}
