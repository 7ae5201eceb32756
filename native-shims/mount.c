#include "mount.h"

#include <linux/loop.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>

/* (source, target, type, read-only, options) => 0 */
JS_FUNCTION(js_mount) {
  ARGUMENTS(5);
  char *source = to_string(env, args[0]), *target = to_string(env, args[1]);
  char *type = to_string(env, args[2]), *options = to_string(env, args[4]);
  napi_value result = js_status(env, mount(source, target, type, to_bool(env, args[3]) ? MS_RDONLY : 0, options));
  free(source);
  free(target);
  free(type);
  free(options);
  return result;
}

/* (target, lazy) => 0 */
JS_FUNCTION(js_unmount) {
  ARGUMENTS(2);
  char *target = to_string(env, args[0]);
  napi_value result = js_status(env, umount2(target, UMOUNT_NOFOLLOW | (to_bool(env, args[1]) ? MNT_DETACH : 0)));
  free(target);
  return result;
}

/* (control fd) => the number of an unused device */
JS_FUNCTION(js_loop_find_free) {
  ARGUMENTS(1);
  return js_status(env, ioctl(to_int(env, args[0]), LOOP_CTL_GET_FREE));
}

/* (device fd, file fd) => 0. The device frees itself after its last user. */
JS_FUNCTION(js_loop_configure) {
  ARGUMENTS(2);
  struct loop_config config = {
      .fd = to_int(env, args[1]),
      .block_size = 4096,
      .info.lo_flags = LO_FLAGS_READ_ONLY | LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO,
  };
  return js_status(env, ioctl(to_int(env, args[0]), LOOP_CONFIGURE, &config));
}
