/* Compiles only if native-shims/liblzma.h agrees with the real header. */
#include <lzma.h>

#include "liblzma.h"

#define SAME_VALUE(name) _Static_assert((uint64_t)XZ_##name == (uint64_t)LZMA_##name, #name)
#define SAME_FIELD(ours, field, theirs, their_field) \
  _Static_assert(offsetof(ours, field) == offsetof(theirs, their_field) && \
                     sizeof((ours *)0)->field == sizeof((theirs *)0)->their_field, \
                 #field)
#define HAS_ROOM(ours, theirs) \
  _Static_assert(sizeof(ours) >= sizeof(theirs) && _Alignof(ours) >= _Alignof(theirs), #ours)

SAME_VALUE(OK);
SAME_VALUE(STREAM_END);
SAME_VALUE(MEM_ERROR);
SAME_VALUE(MEMLIMIT_ERROR);
SAME_VALUE(RUN);
SAME_VALUE(FINISH);
SAME_VALUE(FILTER_X86);
SAME_VALUE(FILTER_LZMA2);
SAME_VALUE(CHECK_CRC32);
SAME_VALUE(CONCATENATED);

HAS_ROOM(xz_allocator, lzma_allocator);
SAME_FIELD(xz_allocator, allocate, lzma_allocator, alloc);
SAME_FIELD(xz_allocator, release, lzma_allocator, free);
SAME_FIELD(xz_allocator, context, lzma_allocator, opaque);

HAS_ROOM(xz_stream, lzma_stream);
SAME_FIELD(xz_stream, next_in, lzma_stream, next_in);
SAME_FIELD(xz_stream, avail_in, lzma_stream, avail_in);
SAME_FIELD(xz_stream, total_in, lzma_stream, total_in);
SAME_FIELD(xz_stream, next_out, lzma_stream, next_out);
SAME_FIELD(xz_stream, avail_out, lzma_stream, avail_out);
SAME_FIELD(xz_stream, total_out, lzma_stream, total_out);
SAME_FIELD(xz_stream, allocator, lzma_stream, allocator);

HAS_ROOM(xz_options, lzma_options_lzma);
SAME_FIELD(xz_options, dictionary_size, lzma_options_lzma, dict_size);
SAME_FIELD(xz_options, preset_dictionary, lzma_options_lzma, preset_dict);
SAME_FIELD(xz_options, preset_dictionary_size, lzma_options_lzma, preset_dict_size);
SAME_FIELD(xz_options, literal_context_bits, lzma_options_lzma, lc);
SAME_FIELD(xz_options, literal_position_bits, lzma_options_lzma, lp);
SAME_FIELD(xz_options, position_bits, lzma_options_lzma, pb);
SAME_FIELD(xz_options, mode, lzma_options_lzma, mode);
SAME_FIELD(xz_options, nice_length, lzma_options_lzma, nice_len);
SAME_FIELD(xz_options, match_finder, lzma_options_lzma, mf);
SAME_FIELD(xz_options, depth, lzma_options_lzma, depth);

/* Filters are passed as an array. */
_Static_assert(sizeof(xz_filter) == sizeof(lzma_filter), "xz_filter");
SAME_FIELD(xz_filter, id, lzma_filter, id);
SAME_FIELD(xz_filter, options, lzma_filter, options);
