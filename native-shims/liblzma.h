/* What xz.c uses of <lzma.h>, so that building needs no such header. A test compares the two. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum { XZ_OK = 0, XZ_STREAM_END = 1, XZ_MEM_ERROR = 5, XZ_MEMLIMIT_ERROR = 6 };
enum { XZ_RUN = 0, XZ_FINISH = 3 };
enum { XZ_FILTER_X86 = 4, XZ_FILTER_LZMA2 = 0x21, XZ_CHECK_CRC32 = 1, XZ_CONCATENATED = 8 };

typedef struct {
  void *(*allocate)(void *context, size_t count, size_t size);
  void (*release)(void *context, void *memory);
  void *context;
} xz_allocator;

/* The public start of lzma_stream, and room for the rest. */
typedef struct {
  const uint8_t *next_in;
  size_t avail_in;
  uint64_t total_in;
  uint8_t *next_out;
  size_t avail_out;
  uint64_t total_out;
  const xz_allocator *allocator;
  uint64_t rest[23];
} xz_stream;

/* The public start of lzma_options_lzma, likewise. */
typedef struct {
  uint32_t dictionary_size;
  const uint8_t *preset_dictionary;
  uint32_t preset_dictionary_size, literal_context_bits, literal_position_bits, position_bits;
  uint32_t mode, nice_length, match_finder, depth;
  uint64_t rest[16];
} xz_options;

typedef struct {
  uint64_t id;
  void *options;
} xz_filter;
