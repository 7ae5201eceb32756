/* System calls and text, without a C library. That keeps the program small, and lets any compiler link it statically.
 */
#pragma once

#include <asm/unistd.h>
#include <linux/errno.h>
#include <linux/fcntl.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A call's result, or -errno. Arguments that are left out are zero. */
#define CALL(name, ...) CALL_WITH(__NR_##name, __VA_ARGS__, 0, 0, 0, 0)
#define CALL_WITH(number, a, b, c, d, e, ...) system_call(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e))
long system_call(long number, long a, long b, long c, long d, long e);

/* The strings, one after another. The result lasts until the program ends. */
#define JOIN(...) join((const char *[]){__VA_ARGS__, NULL})
const char *join(const char **parts);
const char *decimal(unsigned long number);

size_t length_of(const char *text);
/* What follows `prefix` in `text`, or NULL if `text` does not start with it. */
const char *after(const char *prefix, const char *text);
bool equals(const char *one, const char *other);
void *memcpy(void *to, const void *from, size_t length);
void *memset(void *to, int byte, size_t length);

long write_text(int fd, const char *text);
/* Fills `buffer` as far as the file goes. Returns the length, or -errno. */
long read_fully(int fd, void *buffer, size_t size);

/* Where `fail` also writes its reason, so that the version that boots next can show it. */
extern int trial_log;
_Noreturn void fail(const char *reason);
/* `result`, unless that is an error. */
long require(long result, const char *purpose);

/* What the program does. `argv` ends in NULL. */
void run(char **argv);
