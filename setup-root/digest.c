/* SHA-2 is spelt out here because an initramfs can be relied on for neither a library nor the kernel's hashing sockets.
 * It serves only repositories without fs-verity. */
#include "digest.h"

#include <linux/fsverity.h>

enum { BLOCK = 4096, BLOCK_BITS = 12, MAX_LEVELS = 8 };

/* The fractions of the square roots of the first primes, and of their cube roots. SHA-256 takes the upper halves. */
static const uint64_t INITIAL[8] = {
    0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
    0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
};
static const uint64_t ROUND[80] = {
    0x428a2f98d728ae22, 0x7137449123ef65cd, 0xb5c0fbcfec4d3b2f, 0xe9b5dba58189dbbc, 0x3956c25bf348b538,
    0x59f111f1b605d019, 0x923f82a4af194f9b, 0xab1c5ed5da6d8118, 0xd807aa98a3030242, 0x12835b0145706fbe,
    0x243185be4ee4b28c, 0x550c7dc3d5ffb4e2, 0x72be5d74f27b896f, 0x80deb1fe3b1696b1, 0x9bdc06a725c71235,
    0xc19bf174cf692694, 0xe49b69c19ef14ad2, 0xefbe4786384f25e3, 0x0fc19dc68b8cd5b5, 0x240ca1cc77ac9c65,
    0x2de92c6f592b0275, 0x4a7484aa6ea6e483, 0x5cb0a9dcbd41fbd4, 0x76f988da831153b5, 0x983e5152ee66dfab,
    0xa831c66d2db43210, 0xb00327c898fb213f, 0xbf597fc7beef0ee4, 0xc6e00bf33da88fc2, 0xd5a79147930aa725,
    0x06ca6351e003826f, 0x142929670a0e6e70, 0x27b70a8546d22ffc, 0x2e1b21385c26c926, 0x4d2c6dfc5ac42aed,
    0x53380d139d95b3df, 0x650a73548baf63de, 0x766a0abb3c77b2a8, 0x81c2c92e47edaee6, 0x92722c851482353b,
    0xa2bfe8a14cf10364, 0xa81a664bbc423001, 0xc24b8b70d0f89791, 0xc76c51a30654be30, 0xd192e819d6ef5218,
    0xd69906245565a910, 0xf40e35855771202a, 0x106aa07032bbd1b8, 0x19a4c116b8d2d0c8, 0x1e376c085141ab53,
    0x2748774cdf8eeb99, 0x34b0bcb5e19b48a8, 0x391c0cb3c5c95a63, 0x4ed8aa4ae3418acb, 0x5b9cca4f7763e373,
    0x682e6ff3d6b2b8a3, 0x748f82ee5defb2fc, 0x78a5636f43172f60, 0x84c87814a1f0ab72, 0x8cc702081a6439ec,
    0x90befffa23631e28, 0xa4506cebde82bde9, 0xbef9a3f7b2c67915, 0xc67178f2e372532b, 0xca273eceea26619c,
    0xd186b8c721c0c207, 0xeada7dd6cde0eb1e, 0xf57d4f7fee6ed178, 0x06f067aa72176fba, 0x0a637dc5a2c898a6,
    0x113f9804bef90dae, 0x1b710b35131c471b, 0x28db77f523047d84, 0x32caab7b40c72493, 0x3c9ebe0a15c9bebc,
    0x431d67c49c100d4c, 0x4cc5d4becb3e42b6, 0x597f299cfc657e2a, 0x5fcb6fab3ad6faec, 0x6c44198c4a475817,
};

typedef struct {
  unsigned bits, rounds;
  /* The rotations of the four mixing functions. The last of each schedule function is a shift. */
  uint8_t schedule[2][3], mix[2][3];
} variant;

static const variant NARROW = {32, 64, {{7, 18, 3}, {17, 19, 10}}, {{2, 13, 22}, {6, 11, 25}}};
static const variant WIDE = {64, 80, {{1, 8, 7}, {19, 61, 6}}, {{28, 34, 39}, {14, 18, 41}}};

#define INLINE static inline __attribute__((always_inline))

INLINE uint64_t word_of(const variant *sha, uint64_t value) {
  return sha->bits == 32 ? (uint32_t)value : value;
}

INLINE uint64_t stir(const variant *sha, uint64_t word, const uint8_t by[3], bool ends_in_shift) {
  uint64_t right = word >> by[0] ^ word >> by[1] ^ word >> by[2];
  uint64_t left = word << (sha->bits - by[0]) ^ word << (sha->bits - by[1]);
  return right ^ left ^ (ends_in_shift ? 0 : word << (sha->bits - by[2]));
}

INLINE void compress(const variant *sha, uint64_t state[8], const uint8_t *chunk) {
  uint64_t words[80];
  uint64_t a = state[0], b = state[1], c = state[2], d = state[3], e = state[4], f = state[5], g = state[6],
           h = state[7];
  for (unsigned i = 0; i < sha->rounds; i++) {
    uint64_t word = 0;
    if (i < 16) {
      for (unsigned byte = 0; byte < sha->bits / 8; byte++) word = word << 8 | *chunk++;
    } else {
      word = words[i - 16] + stir(sha, words[i - 15], sha->schedule[0], true) + words[i - 7] +
             stir(sha, words[i - 2], sha->schedule[1], true);
    }
    words[i] = word_of(sha, word);
    uint64_t first =
        h + stir(sha, e, sha->mix[1], false) + ((e & f) ^ (~e & g)) + (ROUND[i] >> (64 - sha->bits)) + word;
    uint64_t second = stir(sha, a, sha->mix[0], false) + ((a & b) ^ (a & c) ^ (b & c));
    h = g, g = f, f = e, e = word_of(sha, d + first);
    d = c, c = b, b = a, a = word_of(sha, first + second);
  }
  const uint64_t results[8] = {a, b, c, d, e, f, g, h};
  for (int i = 0; i < 8; i++) state[i] = word_of(sha, state[i] + results[i]);
}

/* `length` is a multiple of 128, and at most a block. */
INLINE void hash_with(const variant *sha, const uint8_t *bytes, size_t length, uint8_t *digest) {
  size_t word_size = sha->bits / 8, chunk_size = 16 * word_size;
  uint8_t padding[128] = {0x80};
  padding[chunk_size - 2] = length >> 5;
  uint64_t state[8];
  for (int i = 0; i < 8; i++) state[i] = INITIAL[i] >> (64 - sha->bits);
  for (size_t at = 0; at <= length; at += chunk_size) compress(sha, state, at < length ? bytes + at : padding);
  for (size_t i = 0; i < 8 * word_size; i++) digest[i] = state[i / word_size] >> 8 * (word_size - 1 - i % word_size);
}

static void hash(size_t digest_size, const void *bytes, size_t length, uint8_t *digest) {
  if (digest_size == SHA256) hash_with(&NARROW, bytes, length, digest);
  else hash_with(&WIDE, bytes, length, digest);
}

static const char *hex(const uint8_t *digest, size_t size) {
  char text[2 * SHA512 + 1] = {0};
  for (size_t i = 0; i < 2 * size; i++) text[i] = "0123456789abcdef"[digest[i / 2] >> (i % 2 ? 0 : 4) & 15];
  return JOIN(text);
}

const char *measure_verity(int fd) {
  struct {
    uint16_t algorithm, size;
    uint8_t digest[SHA512];
  } measured = {.size = SHA512};
  return CALL(ioctl, fd, FS_IOC_MEASURE_VERITY, &measured) < 0 ? NULL : hex(measured.digest, measured.size);
}

/* The block that each level of the Merkle tree is filling, and how many bytes that level has been given in all. */
static struct {
  uint8_t block[BLOCK];
  uint64_t total;
} levels[MAX_LEVELS];

/* Hashes a level's block, padded with zeros, into the level above. */
static void close_block(int level, size_t digest_size) {
  size_t filled = levels[level].total % BLOCK;
  if (filled) memset(levels[level].block + filled, 0, BLOCK - filled);
  hash(digest_size, levels[level].block, BLOCK, levels[level + 1].block + levels[level + 1].total % BLOCK);
  levels[level + 1].total += digest_size;
  if (levels[level + 1].total % BLOCK == 0) close_block(level + 1, digest_size);
}

const char *compute_verity(int fd, size_t digest_size) {
  for (long length; (length = require(read_fully(fd, levels[0].block, BLOCK), "read the image")) > 0;) {
    levels[0].total += length;
    close_block(0, digest_size);
  }
  int top = 1;
  for (; levels[top].total > digest_size; top++) {
    if (levels[top].total % BLOCK) close_block(top, digest_size);
  }
  struct {
    uint8_t version, algorithm, block_bits, unused[5];
    uint64_t size;
    uint8_t root[240];
  } descriptor = {1, digest_size / SHA256, BLOCK_BITS, {0}, levels[0].total, {0}};
  memcpy(descriptor.root, levels[top].block, digest_size);
  uint8_t digest[SHA512];
  hash(digest_size, &descriptor, sizeof descriptor, digest);
  return hex(digest, digest_size);
}
