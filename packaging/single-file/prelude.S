/* The single file's first instructions: make an empty memfd, then go to Node's own entry point, NODE_ENTRY.
 *
 * dlopen wants a file, and JavaScript cannot make one in memory, so launcher.ts writes the addon into this one.
 * It is moved above the standard streams, in case one of those is closed. If a call fails, so do those after it,
 * and the launcher finds no memfd. */
#include <asm/unistd.h>

#define MFD_CLOEXEC 1
#define F_DUPFD_CLOEXEC 1030

#if defined(__x86_64__)
  mov %rdx, %r8 /* The dynamic linker's clean-up function, which Node's entry point expects there. */
  lea name(%rip), %rdi
  mov $MFD_CLOEXEC, %esi
  mov $__NR_memfd_create, %eax
  syscall
  mov %eax, %edi
  mov $F_DUPFD_CLOEXEC, %esi
  mov $3, %edx
  mov $__NR_fcntl, %eax
  syscall
  mov $__NR_close, %eax
  syscall
  mov %r8, %rdx
  jmp *entry(%rip)
#elif defined(__aarch64__)
  mov x9, x0 /* Likewise. */
  adr x0, name
  mov x1, MFD_CLOEXEC
  mov x8, __NR_memfd_create
  svc 0
  mov x10, x0
  mov x1, F_DUPFD_CLOEXEC
  mov x2, 3
  mov x8, __NR_fcntl
  svc 0
  mov x0, x10
  mov x8, __NR_close
  svc 0
  mov x0, x9
  ldr x16, entry
  br x16
#endif

  .balign 8
entry:
  .quad NODE_ENTRY
name:
  .asciz "cfstore-addon"
