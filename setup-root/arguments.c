#include "arguments.h"

#include "digest.h"
#include "files.h"

/* Cuts the next argument out of the line, without its quotes. NULL at the end. */
static const char *next_argument(char **line) {
  char *from = *line;
  while (*from && (unsigned char)*from <= ' ') from++;
  if (!*from) return NULL;
  char *argument = from, *to = from;
  for (bool is_quoted = false; *from && (is_quoted || (unsigned char)*from > ' '); from++) {
    if (*from == '"') is_quoted = !is_quoted;
    else *to++ = *from;
  }
  *line = *from ? from + 1 : from;
  *to = 0;
  return argument;
}

/* Whether it has only hex digits and `extra`, and so is safe as a file's name and in a mount's options. */
static bool is_hex(const char *text, char extra) {
  for (; *text; text++) {
    if (!(*text >= '0' && *text <= '9') && !(*text >= 'a' && *text <= 'f') && *text != extra) return false;
  }
  return true;
}

/* [?]v1-ALGORITHM-12:DIGEST */
static void parse_digest(const char *value, arguments *found) {
  found->requires_verity = *value != '?';
  if (*value == '?') value++;
  const char *narrow = after("v1-sha256-12:", value), *wide = after("v1-sha512-12:", value);
  found->image = narrow ? narrow : wide;
  found->digest_size = narrow ? SHA256 : SHA512;
  if (!found->image || length_of(found->image) != 2 * found->digest_size || !is_hex(found->image, 0)) {
    fail("composefs.digest= is not of the form v1-sha256-12:DIGEST");
  }
}

arguments read_arguments(void) {
  static char text[16 * 1024];
  int fd = require(open_file("/proc/cmdline", O_RDONLY), "open /proc/cmdline");
  require(read_fully(fd, text, sizeof text - 1), "read /proc/cmdline");
  arguments found = {0};
  char *line = text;
  /* What follows `--` is for init. */
  for (const char *argument, *value; (argument = next_argument(&line)) && !equals(argument, "--");) {
    if ((value = after("composefs.digest=", argument)) && !found.image) parse_digest(value, &found);
    if ((value = after("cfstore.entry=", argument)) && *value && is_hex(value, '-')) found.entry = value;
    if ((value = after("init=", argument))) found.init = value;
  }
  if (!found.image) fail("the kernel's command line has no composefs.digest=");
  return found;
}
