#include "xattrs.h"

#include <errno.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

/* (path, name, value) => 0, without following a symlink. The name is bytes, and need not be UTF-8. */
JS_FUNCTION(js_set_xattr) {
  ARGUMENTS(3);
  span given = to_span(env, args[1]), value = to_span(env, args[2]);
  char name[XATTR_NAME_MAX + 1] = {0};
  if (given.length == 0 || given.length > XATTR_NAME_MAX) return js_number(env, -ERANGE);
  memcpy(name, given.data, given.length);
  char *path = to_string(env, args[0]);
  int status = lsetxattr(path, name, value.data, value.length, 0) < 0 ? -errno : 0;
  free(path);
  return js_number(env, status);
}

/* (path, name) => 0, without following a symlink. */
JS_FUNCTION(js_remove_xattr) {
  ARGUMENTS(2);
  char *path = to_string(env, args[0]), *name = to_string(env, args[1]);
  napi_value result = js_status(env, lremovexattr(path, name));
  free(path);
  free(name);
  return result;
}
