#include "differ.h"

#include <stdlib.h>
#include <string.h>

/* Positions are 32-bit. */
#define MAX_INPUT (1u << 30)

typedef struct {
  task base;
  span old, new;
  uint8_t *output;
  size_t length, room;
} diff_task;

/* False once the worker is ending. It waits for the job, and drops the result. */
static bool is_wanted(const diff_task *job) {
  return !atomic_load_explicit(&job->base.stopping, memory_order_relaxed);
}

static uint8_t *claim(diff_task *job, size_t count) {
  if (job->length + count > job->room) {
    job->room = 2 * job->room + count;
    uint8_t *grown = allocate(job->room, 1);
    if (job->length > 0) memcpy(grown, job->output, job->length);
    free(job->output);
    job->output = grown;
  }
  job->length += count;
  return job->output + job->length - count;
}

/* Little-endian, with the sign in the top bit. */
static void put_word(diff_task *job, int64_t value) {
  uint64_t bits = value < 0 ? (uint64_t)-value | 1ull << 63 : (uint64_t)value;
  uint8_t *bytes = claim(job, 8);
  for (int i = 0; i < 8; i++) bytes[i] = bits >> (8 * i);
}

static uint64_t load64(const uint8_t *bytes) {
  uint64_t word;
  memcpy(&word, bytes, 8);
  return word;
}

static int64_t common_length(span old, int64_t from, span new, int64_t at) {
  int64_t limit = old.length - from < new.length - at ? old.length - from : new.length - at, length = 0;
  while (length + 8 <= limit && load64(old.data + from + length) == load64(new.data + at + length)) length += 8;
  while (length < limit && old.data[from + length] == new.data[at + length]) length++;
  return length;
}

static int bits_for(size_t entries) {
  int bits = 8;
  while (((size_t)1 << bits) < entries) bits++;
  return bits;
}

static uint32_t bucket_of(uint64_t key, int bits) {
  return key * 0x9e3779b97f4a7c15ull >> (64 - bits);
}

/* bspatch. The new file is cut into runs, each laid over the old file at one shift. A run may differ from
 * what lies under it here and there, which is what recompiled code does; those differences compress well.
 * Hash chains find the shifts, several times faster than bsdiff's suffix sort and nearly as well. */

enum { GRAM = 8, CHAIN_LIMIT = 96, LONG_ENOUGH = 1024 };
/* A new run costs a record, so it must match this many more bytes than the current one would. */
enum { MIN_GAIN = 12 };

typedef struct {
  int bits;
  /* Positions plus one, so that zero ends a chain. */
  uint32_t *heads, *links;
} gram_index;

typedef struct {
  int64_t from, length;
} match;

static gram_index index_grams(const diff_task *job) {
  span old = job->old;
  gram_index index = {.bits = bits_for(old.length)};
  index.heads = allocate((size_t)1 << index.bits, sizeof(uint32_t));
  index.links = allocate(old.length, sizeof(uint32_t));
  /* Backwards, so that a chain starts with the first of a run of equal bytes, which matches longest. */
  for (int64_t at = (int64_t)old.length - GRAM; at >= 0 && is_wanted(job); at--) {
    uint32_t *head = &index.heads[bucket_of(load64(old.data + at), index.bits)];
    index.links[at] = *head;
    *head = at + 1;
  }
  return index;
}

static match longest_match(const diff_task *job, const gram_index *index, int64_t at) {
  match best = {0, 0};
  if (at + GRAM > (int64_t)job->new.length) return best;
  uint32_t next = index->heads[bucket_of(load64(job->new.data + at), index->bits)];
  for (int tries = 0; next && tries < CHAIN_LIMIT && best.length < LONG_ENOUGH;
       tries++, next = index->links[next - 1]) {
    int64_t length = common_length(job->old, next - 1, job->new, at);
    if (length > best.length) best = (match){next - 1, length};
  }
  return best;
}

static bool agrees(const diff_task *job, int64_t at, int64_t shift) {
  return at + shift >= 0 && at + shift < (int64_t)job->old.length && job->old.data[at + shift] == job->new.data[at];
}

/* How far from `at`, in steps of `direction` and within `limit`, a shift still gains more than it loses. */
static int64_t reach(const diff_task *job, int64_t at, int direction, int64_t limit, int64_t shift) {
  int64_t score = 0, best_score = 0, best = 0;
  for (int64_t step = 0; step < limit; step++) {
    score += agrees(job, at + direction * step, shift) ? 1 : -1;
    if (score > best_score) best_score = score, best = step + 1;
  }
  return best;
}

/* Where two runs overlap, the point at which handing over keeps the most bytes matched. */
static int64_t handover(const diff_task *job, int64_t from, int64_t to, int64_t first_shift, int64_t second_shift) {
  int64_t score = 0, best_score = 0, best = from;
  for (int64_t at = from; at < to; at++) {
    score += agrees(job, at, first_shift) - agrees(job, at, second_shift);
    if (score > best_score) best_score = score, best = at + 1;
  }
  return best;
}

/* Ends the run that began at `start`, before a match at `at`. Returns where the next run begins. */
static int64_t write_run(diff_task *job, int64_t start, int64_t shift, int64_t at, int64_t next_shift) {
  bool is_last = at == (int64_t)job->new.length;
  int64_t end = start + reach(job, start, 1, at - start, shift);
  int64_t next = is_last ? at : at - reach(job, at - 1, -1, at - start, next_shift);
  if (next < end) next = end = handover(job, next, end, shift, next_shift);

  put_word(job, end - start);
  put_word(job, next - end);
  put_word(job, next + next_shift - (end + shift));
  uint8_t *bytes = claim(job, next - start);
  memcpy(bytes, job->new.data + start, next - start);
  for (int64_t i = start; i < end; i++) bytes[i - start] -= job->old.data[i + shift];
  return next;
}

static void run_bspatch(task *base) {
  diff_task *job = (diff_task *)base;
  gram_index index = index_grams(job);
  int64_t size = job->new.length, start = 0, shift = 0;
  for (int64_t at = 0; at < size && is_wanted(job);) {
    match found = agrees(job, at, shift) ? (match){0, 0} : longest_match(job, &index, at);
    int64_t gain = 0;
    for (int64_t i = 0; i < found.length && gain <= MIN_GAIN; i++) gain += !agrees(job, at + i, shift);
    if (gain > MIN_GAIN) {
      start = write_run(job, start, shift, at, found.from - at);
      shift = found.from - at;
      at += found.length;
    } else {
      at++;
    }
  }
  if (start < size && is_wanted(job)) write_run(job, start, shift, size, shift);
  free(index.heads);
  free(index.links);
}

/* Rollsum. A rolling sum over the new file looks for the old file's blocks, and each find is extended both
 * ways. It needs little memory, and suits files that have only had parts inserted or removed. */

enum { BLOCK = 32 };
#define ROLL 0x100000001b3ull

static uint64_t sum_block(const uint8_t *bytes) {
  uint64_t sum = 0;
  for (int i = 0; i < BLOCK; i++) sum = sum * ROLL + bytes[i];
  return sum;
}

static void run_blocks(task *base) {
  diff_task *job = (diff_task *)base;
  span old = job->old, new = job->new;
  int bits = bits_for(2 * old.length / BLOCK);
  uint32_t *blocks = allocate((size_t)1 << bits, sizeof(uint32_t));
  for (int64_t block = (int64_t)(old.length / BLOCK) - 1; block >= 0 && is_wanted(job); block--) {
    blocks[bucket_of(sum_block(old.data + block * BLOCK), bits)] = block + 1;
  }
  uint64_t oldest_weight = 1, sum = 0;
  for (int i = 1; i < BLOCK; i++) oldest_weight *= ROLL;

  for (int64_t at = 0, covered = 0; at + BLOCK <= (int64_t)new.length && is_wanted(job);) {
    sum = at == covered ? sum_block(new.data + at)
                        : (sum - new.data[at - 1] * oldest_weight) * ROLL + new.data[at + BLOCK - 1];
    int64_t from = ((int64_t)blocks[bucket_of(sum, bits)] - 1) * BLOCK;
    int64_t length = from < 0 ? 0 : common_length(old, from, new, at);
    if (length < BLOCK) {
      at++;
      continue;
    }
    while (at > covered && from > 0 && old.data[from - 1] == new.data[at - 1]) at--, from--, length++;
    put_word(job, at);
    put_word(job, from);
    put_word(job, length);
    covered = at += length;
  }
  free(blocks);
}

static napi_value finish_diff(napi_env env, task *base) {
  diff_task *job = (diff_task *)base;
  napi_value result = js_buffer(env, job->output, job->length);
  free(job->output);
  return result;
}

static napi_value start_diff(napi_env env, napi_value pair, void (*run)(task *)) {
  span old = to_span(env, element(env, pair, 0)), new = to_span(env, element(env, pair, 1));
  if (old.length > MAX_INPUT || new.length > MAX_INPUT) {
    napi_throw_range_error(env, NULL, "a file is too large to compare");
    return NULL;
  }
  diff_task *job = allocate(1, sizeof *job);
  *job = (diff_task){.base = {.run = run, .finish = finish_diff}, .old = old, .new = new};
  return start_long_task(env, &job->base, pair);
}

/* ([old, new]) => Promise<the payload of a `B` operation> */
JS_FUNCTION(js_make_bspatch) {
  ARGUMENTS(1);
  return start_diff(env, args[0], run_bspatch);
}

/* ([old, new]) => Promise<three u64 for each match, in order: where in new, where in old, how long> */
JS_FUNCTION(js_match_blocks) {
  ARGUMENTS(1);
  return start_diff(env, args[0], run_blocks);
}

/* NULL unless the buffer has `length` bytes from that offset. */
static uint8_t *stretch_of(napi_env env, napi_value buffer, napi_value offset, size_t length) {
  span bytes = to_span(env, buffer);
  size_t at = to_int(env, offset);
  return at <= bytes.length && length <= bytes.length - at ? bytes.data + at : NULL;
}

/* (output, at, a, aAt, b, bAt, length): the sum of two stretches, byte by byte. `length` is above zero. */
JS_FUNCTION(js_add_bytes) {
  ARGUMENTS(7);
  size_t length = to_int(env, args[6]), done = 0;
  uint8_t *output = stretch_of(env, args[0], args[1], length);
  const uint8_t *a = stretch_of(env, args[2], args[3], length), *b = stretch_of(env, args[4], args[5], length);
  if (!output || !a || !b) {
    napi_throw_range_error(env, NULL, "a stretch is out of bounds");
    return NULL;
  }
  typedef uint8_t lanes __attribute__((vector_size(16), aligned(1), may_alias));
  for (; done + sizeof(lanes) <= length; done += sizeof(lanes)) {
    *(lanes *)(output + done) = *(const lanes *)(a + done) + *(const lanes *)(b + done);
  }
  for (; done < length; done++) output[done] = a[done] + b[done];
  return NULL;
}
