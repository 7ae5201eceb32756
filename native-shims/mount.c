#include "mount.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

/* Older C libraries declare none of the new mount API. Its numbers are the same on every architecture that Node has. */
enum { CALL_OPEN_TREE = 428, CALL_MOVE_MOUNT = 429, CALL_FSOPEN = 430, CALL_FSCONFIG = 431, CALL_FSMOUNT = 432 };
enum { CALL_MOUNT_SETATTR = 442, AS_COPY = 1, READ_ONLY = 1 };
enum { CLOSE_ON_EXEC = 1, SET_FLAG = 0, SET_STRING = 1, CREATE = 6, FROM_DESCRIPTOR = 4, BENEATH = 0x200 };

/* A directory that is there whenever /proc is, and that nothing here looks into. */
#define SCRATCH_POINT "/proc/fs"

typedef struct {
  char *key, *value;
} option;

typedef struct {
  int fd;
  char *path;
} directory;

typedef struct {
  char *type;
  unsigned attributes;
  uint32_t option_count, directory_count;
  option *options;
  directory *directories;
  int layer_fd, trigger_fd;
  /* A descriptor, or -errno. */
  int result;
} mount_request;

static int create_mount(const mount_request *request) {
  int context = syscall(CALL_FSOPEN, request->type, CLOSE_ON_EXEC), status = 0;
  if (context < 0) return -errno;
  for (const option *next = request->options; status == 0 && next < request->options + request->option_count; next++) {
    status = syscall(CALL_FSCONFIG, context, next->value ? SET_STRING : SET_FLAG, next->key, next->value, 0);
  }
  if (status == 0) status = syscall(CALL_FSCONFIG, context, CREATE, NULL, NULL, 0);
  if (status == 0) status = syscall(CALL_FSMOUNT, context, CLOSE_ON_EXEC, request->attributes);
  if (status < 0) status = -errno;
  close(context);
  return status;
}

static int attach(int fd, const char *target, int flags) {
  return syscall(CALL_MOVE_MOUNT, fd, "", AT_FDCWD, target, FROM_DESCRIPTOR | flags);
}

/* Closes `fd` either way. */
static bool renumber(int fd, int number) {
  bool moved = dup3(fd, number, O_CLOEXEC) >= 0;
  close(fd);
  return moved;
}

/* A descriptor belongs to the namespace that it was opened in. */
static bool reopen(const directory *wanted) {
  int fd = open(wanted->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  return fd >= 0 && renumber(fd, wanted->fd);
}

static void *create_in_own_namespace(void *data) {
  mount_request *request = data;
  int home = open("/proc/thread-self/ns/mnt", O_RDONLY | O_CLOEXEC);
  bool ready = home >= 0 && unshare(CLONE_NEWNS) == 0 && mount(NULL, "/proc", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
               attach(request->layer_fd, SCRATCH_POINT, 0) == 0 &&
               (request->trigger_fd < 0 || attach(request->trigger_fd, SCRATCH_POINT, 0) == 0);
  for (uint32_t i = 0; ready && i < request->directory_count; i++) ready = reopen(&request->directories[i]);
  request->result = ready ? create_mount(request) : -errno;
  /* Ends the namespace now. The thread's own end would do it only after the caller has gone on. */
  setns(home, CLONE_NEWNS);
  close(home);
  return NULL;
}

/* ({type, attributes, options: [key, value or null][], layerFd, triggerFd, directories: [fd, path][]}, fd) => 0
 *
 * The detached mount takes the place of what `fd` had open.
 *
 * With a `layerFd` other than -1, a thread makes the mount in a mount namespace of its own. There that detached mount
 * is attached, as is `triggerFd` unless it is -1, and each directory is opened again under its number. Nobody else sees
 * it, and a kill leaves nothing. */
JS_FUNCTION(js_create_mount) {
  ARGUMENTS(2);
  napi_value options = property(env, args[0], "options"), directories = property(env, args[0], "directories");
  mount_request request = {
      .type = to_string(env, property(env, args[0], "type")),
      .attributes = to_int(env, property(env, args[0], "attributes")),
      .option_count = length_of(env, options),
      .directory_count = length_of(env, directories),
      .layer_fd = to_int(env, property(env, args[0], "layerFd")),
      .trigger_fd = to_int(env, property(env, args[0], "triggerFd")),
  };
  request.options = allocate(request.option_count, sizeof(option));
  request.directories = allocate(request.directory_count, sizeof(directory));
  for (uint32_t i = 0; i < request.option_count; i++) {
    napi_value pair = element(env, options, i);
    request.options[i] = (option){to_string(env, element(env, pair, 0)), to_string(env, element(env, pair, 1))};
  }
  for (uint32_t i = 0; i < request.directory_count; i++) {
    napi_value pair = element(env, directories, i);
    request.directories[i] = (directory){to_int(env, element(env, pair, 0)), to_string(env, element(env, pair, 1))};
  }

  pthread_t thread;
  int failure = 0;
  if (is_ending(env)) failure = ECANCELED;
  else if (request.layer_fd < 0) request.result = create_mount(&request);
  else if ((failure = start_thread(&thread, create_in_own_namespace, &request)) == 0) pthread_join(thread, NULL);
  if (!failure && request.result < 0) failure = -request.result;
  if (!failure && !renumber(request.result, to_int(env, args[1]))) failure = errno;

  for (uint32_t i = 0; i < request.option_count; i++) free(request.options[i].key), free(request.options[i].value);
  for (uint32_t i = 0; i < request.directory_count; i++) free(request.directories[i].path);
  free(request.options);
  free(request.directories);
  free(request.type);
  return js_number(env, -failure);
}

/* (fd of a directory) => 0. A detached, writable bind mount of the directory takes the place of what `fd` had open. */
JS_FUNCTION(js_bind_writable) {
  ARGUMENTS(1);
  int fd = to_int(env, args[0]), copy = syscall(CALL_OPEN_TREE, fd, "", AS_COPY | O_CLOEXEC | AT_EMPTY_PATH);
  if (copy < 0) return js_number(env, -errno);
  struct {
    uint64_t set, clear, propagation, user_namespace;
  } change = {.clear = READ_ONLY, .propagation = MS_PRIVATE};
  if (syscall(CALL_MOUNT_SETATTR, copy, "", AT_EMPTY_PATH, &change, sizeof change) == 0) {
    return js_number(env, renumber(copy, fd) ? 0 : -errno);
  }
  int failure = errno;
  close(copy);
  return js_number(env, -failure);
}

/* (detached mount, target, beneath) => 0 */
JS_FUNCTION(js_attach_mount) {
  ARGUMENTS(3);
  char *target = to_string(env, args[1]);
  napi_value result = js_status(env, attach(to_int(env, args[0]), target, to_bool(env, args[2]) ? BENEATH : 0));
  free(target);
  return result;
}

/* (target, flags of mount(2)) => 0. Remounts, or changes the propagation. */
JS_FUNCTION(js_change_mount) {
  ARGUMENTS(2);
  char *target = to_string(env, args[0]);
  napi_value result = js_status(env, mount(NULL, target, NULL, to_int(env, args[1]), NULL));
  free(target);
  return result;
}

/* () => the id of the new session */
JS_FUNCTION(js_start_session) {
  (void)info;
  return js_status(env, setsid());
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
