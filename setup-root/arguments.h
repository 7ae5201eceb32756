/* What the kernel's command line asks for. */
#pragma once

#include "system.h"

typedef struct {
  /* The image's digest in hex, and its size in bytes. */
  const char *image;
  size_t digest_size;
  bool requires_verity;
  /* The boot entry's name, and the program to start. Either may be NULL. */
  const char *entry, *init;
} arguments;

arguments read_arguments(void);
