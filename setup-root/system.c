#include "system.h"

/* The kernel starts a program with argc and argv on the stack. */
#if defined(__x86_64__)
__asm__(".text\n.globl _start\n_start: mov %rsp, %rdi\ncall start");

long system_call(long number, long a, long b, long c, long d, long e) {
  register long fourth __asm__("r10") = d, fifth __asm__("r8") = e;
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(fourth), "r"(fifth) : "rcx", "r11", "memory");
  return number;
}
#elif defined(__aarch64__)
__asm__(".text\n.globl _start\n_start: mov x0, sp\nbl start");

long system_call(long number, long a, long b, long c, long d, long e) {
  register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c,
                   x3 __asm__("x3") = d, x4 __asm__("x4") = e;
  __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4) : "memory");
  return x0;
}
#else
#error "setup-root is written for x86-64 and arm64"
#endif

static _Noreturn void leave(int status) {
  for (;;) CALL(exit_group, status);
}

__attribute__((used)) _Noreturn void start(char **stack) {
  run(stack + 1);
  leave(0);
}

/* The volatile keeps the compiler from turning these loops into calls of themselves. */
void *memcpy(void *to, const void *from, size_t length) {
  for (size_t i = 0; i < length; i++) ((volatile char *)to)[i] = ((const char *)from)[i];
  return to;
}

void *memset(void *to, int byte, size_t length) {
  for (size_t i = 0; i < length; i++) ((volatile char *)to)[i] = byte;
  return to;
}

size_t length_of(const char *text) {
  size_t length = 0;
  while (((const volatile char *)text)[length]) length++;
  return length;
}

const char *after(const char *prefix, const char *text) {
  while (*prefix && *prefix == *text) prefix++, text++;
  return *prefix ? NULL : text;
}

bool equals(const char *one, const char *other) {
  const char *rest = after(one, other);
  return rest && !*rest;
}

const char *join(const char **parts) {
  static char room[256 * 1024];
  static size_t used;
  char *text = room + used;
  for (; *parts; parts++) {
    size_t length = length_of(*parts);
    if (used + length + 1 >= sizeof room) fail("its arguments are too long");
    memcpy(room + used, *parts, length);
    used += length;
  }
  used++;
  return text;
}

const char *decimal(unsigned long number) {
  char digits[21] = {0}, *first = digits + 20;
  do *--first = '0' + number % 10;
  while (number /= 10);
  return JOIN(first);
}

long write_text(int fd, const char *text) {
  return CALL(write, fd, text, length_of(text));
}

long read_fully(int fd, void *buffer, size_t size) {
  size_t done = 0;
  for (long length = 1; length > 0 && done < size; done += length) {
    length = CALL(read, fd, (char *)buffer + done, size - done);
    if (length < 0) return length;
  }
  return done;
}

int trial_log = -1;

static void write_line(int fd, const char *label, const char *text) {
  const struct {
    const char *start;
    size_t length;
  } pieces[] = {{label, length_of(label)}, {text, length_of(text)}, {"\n", 1}};
  CALL(writev, fd, pieces, 3);
}

void fail(const char *reason) {
  write_line(2, "cfstore: cannot boot: ", reason);
  if (trial_log >= 0) {
    write_line(trial_log, "failed: ", reason);
    CALL(fsync, trial_log);
  }
  leave(1);
}

static const char *describe(long error) {
  switch (error) {
    case EPERM:
      return "it needs root";
    case ENOENT:
      return "no such file or directory";
    case EIO:
      return "input/output error";
    case ENODEV:
      return "the kernel lacks that filesystem";
    case EINVAL:
      return "the kernel refused it";
    case ENOSPC:
      return "the disk is full";
    default:
      return JOIN("error ", decimal(error));
  }
}

long require(long result, const char *purpose) {
  if (result < 0) fail(JOIN("cannot ", purpose, ": ", describe(-result)));
  return result;
}
