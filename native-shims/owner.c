#include "owner.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

void act_as(owner user) {
  setfsgid(user.uid ? user.gid : getegid());
  setfsuid(user.uid ? user.uid : geteuid());
  if (user.uid == 0) return;
  /* The way to a user's directory may lead through one of root's, so keep the right to read. */
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
  if (syscall(SYS_capget, &header, sets) < 0) return;
  sets[0].effective |= sets[0].permitted & CAP_TO_MASK(CAP_DAC_READ_SEARCH);
  syscall(SYS_capset, &header, sets);
}

owner to_owner(napi_env env, napi_value value) {
  if (is_null(env, value)) return (owner){0};
  owner user = {to_int(env, element(env, value, 0)), to_int(env, element(env, value, 1))};
  return is_ending(env) ? (owner){0} : user;
}

int create_as(owner user, const char *path) {
  if (user.uid) act_as(user);
  int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644), error = errno;
  if (user.uid) act_as((owner){0});
  errno = error;
  return fd;
}

/* (owner, work) => what `work` returns or throws. One call does both changes, so a worker cannot end between them. */
JS_FUNCTION(js_act_as) {
  ARGUMENTS(2);
  napi_value result = NULL;
  act_as(to_owner(env, args[0]));
  napi_call_function(env, args[1], args[1], 0, NULL, &result);
  act_as((owner){0});
  return result;
}
