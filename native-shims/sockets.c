#include "sockets.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

/* () => [fd, fd] */
JS_FUNCTION(js_socket_pair) {
  (void)info;
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0) return js_status(env, -1);
  return js_array(env, 2, (napi_value[]){js_number(env, ends[0]), js_number(env, ends[1])});
}

/* (socket) => fd, or -ENODATA if the other end closes without sending one. It blocks. */
JS_FUNCTION(js_receive_descriptor) {
  ARGUMENTS(1);
  union {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(int))];
  } control = {0};
  struct msghdr message = {
      .msg_iov = &(struct iovec){&(char){0}, 1},
      .msg_iovlen = 1,
      .msg_control = &control,
      .msg_controllen = sizeof control,
  };
  if (TEMP_FAILURE_RETRY(recvmsg(to_int(env, args[0]), &message, MSG_CMSG_CLOEXEC)) < 0) return js_status(env, -1);
  int fd = -ENODATA;
  if (message.msg_controllen > 0 && control.header.cmsg_type == SCM_RIGHTS)
    memcpy(&fd, CMSG_DATA(&control.header), sizeof fd);
  return js_number(env, fd);
}
