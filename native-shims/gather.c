#include "gather.h"

#include <stdlib.h>
#include <string.h>

enum { PIECE_ALIGNMENT = 8 };

static bool holds(span bytes, uint64_t start, uint64_t length) {
  return start <= bytes.length && length <= bytes.length - start;
}

static napi_value out_of_bounds(napi_env env) {
  napi_throw_range_error(env, NULL, "a copy is out of bounds");
  return NULL;
}

/* (source, width, members, target, stride). A negative member leaves its place as it is. */
JS_FUNCTION(js_gather_members) {
  ARGUMENTS(5);
  span source = to_span(env, args[0]), members = to_span(env, args[2]), target = to_span(env, args[3]);
  uint32_t width = to_int(env, args[1]), stride = to_int(env, args[4]);
  for (uint64_t i = 0; i < members.length; i++) {
    int32_t member = ((const int32_t *)members.data)[i];
    if (member < 0) continue;
    uint64_t start = (uint64_t)member * width;
    if (!holds(source, start, width) || !holds(target, i * stride, width)) return out_of_bounds(env);
    if (width > 0) memcpy(target.data + i * stride, source.data + start, width);
  }
  return NULL;
}

static bool copy_pieces(const span *sources, uint32_t source_count, const uint32_t *pieces, size_t count, span target) {
  uint64_t at = 0;
  for (const uint32_t *piece = pieces; count > 0; piece += 3, count--) {
    uint64_t source = piece[0], start = piece[1], length = piece[2];
    if (source >= source_count || !holds(sources[source], start, length) || !holds(target, at, length)) return false;
    if (length > 0) memcpy(target.data + at, sources[source].data + start, length);
    at += (length + PIECE_ALIGNMENT - 1) / PIECE_ALIGNMENT * PIECE_ALIGNMENT;
  }
  return true;
}

/* (DataView[], pieces, target). A piece is three numbers: which view, where in it, and how long. */
JS_FUNCTION(js_gather_pieces) {
  ARGUMENTS(3);
  uint32_t count = length_of(env, args[0]);
  span *sources = allocate(count, sizeof *sources), pieces = to_span(env, args[1]);
  for (uint32_t i = 0; i < count; i++)
    napi_get_dataview_info(env, element(env, args[0], i), &sources[i].length, (void **)&sources[i].data, NULL, NULL);
  bool copied = copy_pieces(sources, count, (const uint32_t *)pieces.data, pieces.length / 3, to_span(env, args[2]));
  free(sources);
  return copied ? NULL : out_of_bounds(env);
}
