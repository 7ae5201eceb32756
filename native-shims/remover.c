/* Freeing a file's blocks mostly waits for the disk, so this takes more threads than there are cores,
 * and more than Node's pool has. */
#include "remover.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#define MAX_THREADS 16
/* Neighbours share a directory and its lock, so a thread takes a run of them. */
#define RUN 16

typedef struct {
  task base;
  uint32_t count;
  _Atomic uint32_t next;
  char **paths;
  int *statuses;
} removal;

static void *remove_runs(void *data) {
  removal *job = data;
  for (uint32_t first; (first = atomic_fetch_add(&job->next, RUN)) < job->count;) {
    for (uint32_t i = first; i < first + RUN && i < job->count; i++) {
      job->statuses[i] = unlink(job->paths[i]) < 0 ? -errno : 0;
    }
  }
  return NULL;
}

static void run_removal(task *base) {
  removal *job = (removal *)base;
  pthread_t helpers[MAX_THREADS - 1];
  uint32_t started = 0;
  /* If a thread cannot be made, the others do its share. */
  while (started < MAX_THREADS - 1 && (started + 1) * RUN < job->count &&
         start_thread(&helpers[started], remove_runs, job) == 0) {
    started++;
  }
  remove_runs(job);
  while (started > 0) pthread_join(helpers[--started], NULL);
}

static napi_value finish_removal(napi_env env, task *base) {
  removal *job = (removal *)base;
  napi_value results = js_array(env, 0, NULL);
  for (uint32_t i = 0; i < job->count; i++) {
    napi_set_element(env, results, i, js_number(env, job->statuses[i]));
    free(job->paths[i]);
  }
  free(job->paths);
  free(job->statuses);
  return results;
}

/* (paths) => Promise<0[]> */
JS_FUNCTION(js_remove_many) {
  ARGUMENTS(1);
  removal *job = allocate(1, sizeof *job);
  job->base = (task){.run = run_removal, .finish = finish_removal};
  job->count = length_of(env, args[0]);
  job->paths = allocate(job->count, sizeof *job->paths);
  job->statuses = allocate(job->count, sizeof *job->statuses);
  for (uint32_t i = 0; i < job->count; i++) job->paths[i] = to_string(env, element(env, args[0], i));
  return start_task(env, &job->base, NULL);
}
