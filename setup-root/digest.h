/* A file's fs-verity digest. */
#pragma once

#include "system.h"

/* The size in bytes of a digest, which also tells the two algorithms apart. */
enum { SHA256 = 32, SHA512 = 64 };

/* In hex: the digest that the kernel enforces on the file, or NULL if it enforces none. */
const char *measure_verity(int fd);
/* In hex: the digest that the file would have. It reads the whole file. */
const char *compute_verity(int fd, size_t digest_size);
