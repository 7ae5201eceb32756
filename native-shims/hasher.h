/* Both names of a file from one pass over its bytes: the fs-verity digest and the OSTree checksum. */
#pragma once

#include "bridge.h"

/* The values are fs-verity's algorithm ids. */
enum { VERITY_SHA256 = 1, VERITY_SHA512 = 2 };
enum { VERITY_BLOCK = 4096, MAX_DIGEST = 64, CHECKSUM_SIZE = 32 };

typedef struct {
  uint8_t digest[MAX_DIGEST];
  size_t digest_size;
  uint8_t checksum[CHECKSUM_SIZE];
  bool has_checksum;
  uint64_t size;
} file_hashes;

typedef struct hasher hasher;

/* `header` is what OSTree hashes before the content. If it is empty, no checksum is computed. */
hasher *hasher_new(int algorithm, span header);
void hasher_update(hasher *state, const uint8_t *data, size_t length);
void hasher_finish(hasher *state, file_hashes *result);
void hasher_free(hasher *state);

/* [digest, checksum or null, size, content or null] */
napi_value js_hashes(napi_env env, const file_hashes *hashes, const uint8_t *content);

JS_FUNCTION(js_verity_digest);
