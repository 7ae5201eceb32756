#include "hasher.h"

#include <openssl/evp.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

/* The data, then nine levels of 64 hashes a block: more than any 64-bit size needs. */
enum { LEVELS = 11 };
/* Small enough that the second hash finds the bytes in the processor's cache. */
enum { SLICE = 64 * 1024 };

struct hasher {
  int algorithm;
  size_t digest_size;
  uint64_t size;
  EVP_MD_CTX *block;
  EVP_MD_CTX *checksum;
  /* The unfinished block of each level of the Merkle tree. */
  size_t filled[LEVELS];
  uint8_t pending[LEVELS][VERITY_BLOCK];
};

static const EVP_MD *algorithms[VERITY_SHA512 + 1];

/* Fetched once: OpenSSL would otherwise look the algorithm up under a lock for every block. */
static void fetch_algorithms(void) {
  algorithms[VERITY_SHA256] = EVP_MD_fetch(NULL, "SHA256", NULL);
  algorithms[VERITY_SHA512] = EVP_MD_fetch(NULL, "SHA512", NULL);
}

/* A hash that failed quietly would give a file the wrong name. */
static void must(bool succeeded) {
  if (!succeeded) napi_fatal_error("cfstore", NAPI_AUTO_LENGTH, "cannot compute SHA-2", NAPI_AUTO_LENGTH);
}

static void hash_once(hasher *state, const uint8_t *data, size_t length, uint8_t *digest) {
  must(EVP_DigestInit_ex(state->block, algorithms[state->algorithm], NULL) &&
       EVP_DigestUpdate(state->block, data, length) && EVP_DigestFinal_ex(state->block, digest, NULL));
}

static void add_to_level(hasher *state, int level, const uint8_t *data, size_t length);

static void hash_block(hasher *state, int level, const uint8_t *block) {
  uint8_t digest[MAX_DIGEST];
  hash_once(state, block, VERITY_BLOCK, digest);
  add_to_level(state, level + 1, digest, state->digest_size);
}

static void flush_level(hasher *state, int level) {
  size_t filled = state->filled[level];
  if (filled == 0) return;
  memset(state->pending[level] + filled, 0, VERITY_BLOCK - filled);
  state->filled[level] = 0;
  hash_block(state, level, state->pending[level]);
}

static void add_to_level(hasher *state, int level, const uint8_t *data, size_t length) {
  while (length > 0) {
    size_t taken = VERITY_BLOCK - state->filled[level];
    if (taken > length) taken = length;
    if (taken == VERITY_BLOCK) {
      hash_block(state, level, data);
    } else {
      memcpy(state->pending[level] + state->filled[level], data, taken);
      state->filled[level] += taken;
      if (state->filled[level] == VERITY_BLOCK) flush_level(state, level);
    }
    data += taken;
    length -= taken;
  }
}

hasher *hasher_new(int algorithm, span header) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, fetch_algorithms);

  hasher *state = malloc(sizeof *state);
  must(state != NULL);
  memset(state, 0, offsetof(hasher, pending));
  state->algorithm = algorithm == VERITY_SHA512 ? VERITY_SHA512 : VERITY_SHA256;
  state->digest_size = algorithm == VERITY_SHA512 ? 64 : 32;
  must((state->block = EVP_MD_CTX_new()) != NULL);
  if (header.length > 0) {
    must((state->checksum = EVP_MD_CTX_new()) && EVP_DigestInit_ex(state->checksum, algorithms[VERITY_SHA256], NULL) &&
         EVP_DigestUpdate(state->checksum, header.data, header.length));
  }
  return state;
}

void hasher_update(hasher *state, const uint8_t *data, size_t length) {
  state->size += length;
  for (size_t done = 0; done < length; done += SLICE) {
    size_t slice = length - done < SLICE ? length - done : SLICE;
    if (state->checksum) must(EVP_DigestUpdate(state->checksum, data + done, slice));
    add_to_level(state, 0, data + done, slice);
  }
}

void hasher_finish(hasher *state, file_hashes *result) {
  uint8_t descriptor[256] = {1, state->algorithm, 12};
  for (int i = 0; i < 8; i++) descriptor[8 + i] = state->size >> (8 * i);

  if (state->size > 0) {
    uint64_t per_block = VERITY_BLOCK / state->digest_size;
    uint64_t hashes = (state->size + VERITY_BLOCK - 1) / VERITY_BLOCK;
    int level = 0;
    flush_level(state, level++);
    for (; hashes > 1; hashes = (hashes + per_block - 1) / per_block) flush_level(state, level++);
    memcpy(descriptor + 16, state->pending[level], state->digest_size);
  }
  hash_once(state, descriptor, sizeof descriptor, result->digest);

  result->digest_size = state->digest_size;
  result->size = state->size;
  result->has_checksum = state->checksum != NULL;
  if (state->checksum) must(EVP_DigestFinal_ex(state->checksum, result->checksum, NULL));
}

void hasher_free(hasher *state) {
  if (!state) return;
  EVP_MD_CTX_free(state->block);
  EVP_MD_CTX_free(state->checksum);
  free(state);
}

napi_value js_hashes(napi_env env, const file_hashes *hashes, const uint8_t *content) {
  napi_value fields[] = {
      js_hex(env, hashes->digest, hashes->digest_size),
      hashes->has_checksum ? js_hex(env, hashes->checksum, CHECKSUM_SIZE) : js_null(env),
      js_number(env, hashes->size),
      content ? js_buffer(env, content, hashes->size) : js_null(env),
  };
  return js_array(env, 4, fields);
}

/* (next, algorithm) => hex. `next` is called for each chunk of the bytes, until it returns undefined or throws. */
JS_FUNCTION(js_verity_digest) {
  ARGUMENTS(2);
  hasher *state = hasher_new(to_int(env, args[1]), (span){0});
  napi_value chunk = NULL;
  napi_status status;
  while ((status = napi_call_function(env, args[0], args[0], 0, NULL, &chunk)) == napi_ok && !is_null(env, chunk)) {
    span bytes = to_span(env, chunk);
    hasher_update(state, bytes.data, bytes.length);
  }
  file_hashes result;
  hasher_finish(state, &result);
  hasher_free(state);
  return status == napi_ok ? js_hex(env, result.digest, result.digest_size) : NULL;
}
