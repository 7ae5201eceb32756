/* The initramfs's part of a boot: it mounts the image that the kernel's command line names over the root disk.
 *
 *   setup-root [ROOT]      ROOT is where the disk is mounted, by default /sysroot
 *
 * Afterwards ROOT shows the image, with its /etc, the shared /var, and the disk read-only at /sysroot. Beside the
 * program, modules/0, modules/1 and so on are kernel modules to load, and run/ has files for the system's /run. */
#include <asm/statfs.h>
#include <linux/loop.h>
#include <linux/mount.h>
#include <linux/openat2.h>

#include "arguments.h"
#include "digest.h"
#include "files.h"

/* A tmpfs in which everything is put together. It is the working directory. */
#define WORKSHOP "/run/cfstore-setup"
#define OBJECTS "disk/composefs/objects"

enum { DETACH = 2, STATFS_RELATIME = 0x1000 };

static long mount(const char *source, const char *target, const char *type, long flags, const char *options) {
  return CALL(mount, source, target, type, flags, options);
}

static void bind(const char *source, const char *target) {
  require(mount(source, target, NULL, MS_BIND, NULL), JOIN("mount ", source));
}

/* Those that a remount would drop unless they are given again. */
static long flags_of(const char *path) {
  struct statfs status;
  require(CALL(statfs, path, &status), JOIN("inspect ", path));
  long same_bits = MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC | MS_SYNCHRONOUS | MS_NOATIME | MS_NODIRATIME;
  return (status.f_flags & same_bits) | (status.f_flags & STATFS_RELATIME ? MS_RELATIME : 0);
}

static void enter_workshop(const char *root) {
  make_directory("/run");
  make_directory(WORKSHOP);
  require(mount("cfstore", WORKSHOP, "tmpfs", 0, "mode=755"), "mount a tmpfs");
  require(mount(NULL, WORKSHOP, NULL, MS_PRIVATE, NULL), "make a private mount");
  require(CALL(chdir, WORKSHOP), "enter " WORKSHOP);
  make_directory("disk");
  bind(root, "disk");
  require(mount(NULL, "disk", NULL, MS_PRIVATE, NULL), "make a private mount");
  /* /etc and /var are on the disk, so it has to take writes even if the initramfs mounted it read-only. */
  long flags = flags_of("disk");
  if (flags & MS_RDONLY)
    require(mount(NULL, "disk", NULL, MS_REMOUNT | (flags & ~MS_RDONLY), NULL), "make the disk writable");
}

/* An entry that is not yet known to be good has a log. Returns its path, or NULL. */
static const char *start_trial(const char *entry) {
  const char *path = entry ? JOIN("disk/state/cfstore/trials/", entry) : NULL;
  struct statx status;
  if (!path || status_of(path, &status) < 0 || status.stx_size == 0) return NULL;
  trial_log = open_file(path, O_WRONLY | O_APPEND);
  write_text(trial_log, "start\n");
  CALL(fsync, trial_log);
  return path;
}

/* One that is loaded already, or is not needed, does no harm. A mount that lacks one says so. */
static void load_modules(const char *home) {
  for (long number = 0, fd; (fd = open_file(JOIN(home, "/modules/", decimal(number)), O_RDONLY)) >= 0; number++) {
    CALL(finit_module, fd, "", 0);
  }
}

static int open_image(const arguments *wanted) {
  int fd = require(open_file(JOIN("disk/composefs/images/", wanted->image), O_RDONLY), "open the image");
  const char *digest = measure_verity(fd);
  if (!digest && wanted->requires_verity) fail("the image is not sealed with fs-verity");
  if (!digest) digest = compute_verity(fd, wanted->digest_size);
  if (!equals(digest, wanted->image))
    fail(JOIN("the image's digest is ", digest, ", and not the one that was asked for"));
  return fd;
}

/* The device frees itself after its last user. */
static const char *attach_loop_device(int image) {
  int control =
      require(open_file("/dev/loop-control", O_RDWR), "open /dev/loop-control, which Linux before 6.12 needs");
  struct loop_config config = {.fd = image, .info.lo_flags = LO_FLAGS_READ_ONLY | LO_FLAGS_AUTOCLEAR};
  for (int attempt = 1;; attempt++) {
    const char *device =
        JOIN("/dev/loop", decimal(require(CALL(ioctl, control, LOOP_CTL_GET_FREE), "find a loop device")));
    long result = CALL(ioctl, require(open_file(device, O_RDONLY), "open a loop device"), LOOP_CONFIGURE, &config);
    /* Another program may claim the device between the two calls. */
    if (result == -EBUSY && attempt < 64) continue;
    require(result, "set up a loop device");
    return device;
  }
}

/* By its descriptor, so that what is mounted is what was measured. */
static void mount_image(int image) {
  make_directory("image");
  long result = mount(JOIN("/proc/self/fd/", decimal(image)), "image", "erofs", MS_RDONLY, NULL);
  if (result == -ENOTBLK) result = mount(attach_loop_device(image), "image", "erofs", MS_RDONLY, NULL);
  require(result, "mount the image as EROFS");
}

/* A layer under the image supplies the mount points that it lacks, so the image and its digest stay as published. */
static void mount_root(const arguments *wanted) {
  static const char *const points[] = {"", "boot", "dev", "etc", "proc", "run", "sys", "sysroot", "tmp", "var"};
  for (size_t i = 0; i < sizeof points / sizeof *points; i++) make_directory(JOIN("bare/", points[i]));
  /* systemd mounts the EFI partition on no directory that has files. */
  if (has_entries("image/boot")) make_directory("bare/efi");
  make_directory("root");
  const char *source = JOIN("composefs:", wanted->image);
  const char *options =
      JOIN(wanted->requires_verity ? "verity=require," : "", "metacopy=on,redirect_dir=on,lowerdir=image:bare:");
  long result = mount(source, "root", "overlay", MS_RDONLY, JOIN(options, ":" OBJECTS));
  /* Before Linux 6.5, the objects have to be an ordinary layer. */
  if (result < 0 && !wanted->requires_verity)
    result = mount(source, "root", "overlay", MS_RDONLY, JOIN(options, OBJECTS));
  require(result,
          wanted->requires_verity ? "mount an overlay with verity=require, which needs Linux 6.6" : "mount an overlay");
}

static void mount_state(const char *state) {
  /* OSTree keeps /etc in /usr/etc. src/boot/etc.ts has the same rule. */
  const char *lower = !has_entries("root/etc") && is_directory("root/usr/etc") ? "root/usr/etc" : "root/etc";
  const char *options = JOIN("metacopy=off,redirect_dir=on,index=off,lowerdir=", lower, ",upperdir=disk/", state,
                             "/etc/upper,workdir=disk/", state, "/etc/work");
  require(mount("etc", "root/etc", "overlay", 0, options), "mount /etc");
  bind(JOIN("disk/", state, "/var"), "root/var");
  if (is_directory("disk/boot/cfstore")) bind("disk/boot", "root/boot");
  bind("disk", "root/sysroot");
  require(mount(NULL, "root/sysroot", NULL, MS_REMOUNT | MS_BIND | MS_RDONLY | flags_of("disk"), NULL),
          "make /sysroot read-only");
}

/* Yocto's OSTree layers keep the homes in /sysroot/home, and make /tmp a link to /sysroot/tmp. */
static void open_sysroot_folders(void) {
  if (is_directory("disk/home")) bind("disk/home", "root/sysroot/home");
  char target[32] = {0};
  CALL(readlinkat, AT_FDCWD, "root/tmp", target, sizeof target - 1);
  if (!equals(target, "sysroot/tmp") && !equals(target, "/sysroot/tmp")) return;
  make_directory("disk/tmp");
  require(mount("tmpfs", "root/sysroot/tmp", "tmpfs", MS_NOSUID | MS_NODEV, "mode=1777"), "mount /tmp");
}

/* An initramfs that finds no init waits at a prompt for good. Opening the file also makes the kernel check its digest.
 */
static void require_init(const char *named) {
  const char *const usual[] = {"/sbin/init", "/usr/lib/systemd/systemd", "/etc/init", "/bin/init"};
  int root = require(open_file("root", O_DIRECTORY), "open the new root");
  struct open_how how = {.flags = O_RDONLY | O_CLOEXEC, .resolve = RESOLVE_IN_ROOT};
  for (size_t i = 0; i < (named ? 1 : sizeof usual / sizeof *usual); i++) {
    long result = -EAGAIN;
    while (result == -EAGAIN) result = CALL(openat2, root, named ? named : usual[i], &how, sizeof how);
    if (result == -ENOENT || result == -ENOTDIR) continue;
    require(result, "open the image's init");
    return;
  }
  fail(named ? "the image does not have the init that init= names" : "the image has no init");
}

/* The initramfs's /run becomes the system's. Where it has none mounted, the system gets a new one. */
static const char *find_run(void) {
  struct statx status;
  if (status_of("/run", &status) == 0 && status.stx_attributes & STATX_ATTR_MOUNT_ROOT) return "/run";
  require(mount("tmpfs", "root/run", "tmpfs", MS_NOSUID | MS_NODEV, "mode=755"), "mount /run");
  return "root/run";
}

/* The block device of the root disk, as MAJOR:MINOR. btrfs tells that only through the source of its mount. */
static const char *device_of(const char *root) {
  static char table[64 * 1024];
  struct statx status;
  if (status_of("disk", &status) < 0) return NULL;
  if (status.stx_dev_major) return JOIN(decimal(status.stx_dev_major), ":", decimal(status.stx_dev_minor));
  read_fully(open_file("/proc/self/mounts", O_RDONLY), table, sizeof table - 1);
  const char *target = JOIN(" ", root, " ");
  for (char *at = table, *line = table; *at; at++) {
    if (*at == '\n') line = at + 1;
    if (!after(target, at)) continue;
    *at = 0;
    if (CALL(statx, AT_FDCWD, line, 0, STATX_TYPE, &status) == 0 && S_ISBLK(status.stx_mode)) {
      return JOIN(decimal(status.stx_rdev_major), ":", decimal(status.stx_rdev_minor));
    }
  }
  return NULL;
}

static void fill_run(const char *home, const char *root, const char *state, const char *trial) {
  const char *run = find_run(), *device = device_of(root);
  copy_tree(JOIN(home, "/run"), run);
  make_directory(JOIN(run, "/cfstore"));
  make_directory(JOIN(run, "/systemd"));
  CALL(symlinkat, JOIN("/sysroot/", state), AT_FDCWD, JOIN(run, "/cfstore/state"));
  /* By this link systemd finds the disk under an overlay, and from that the EFI partition that has the boot's counter.
   */
  if (device) CALL(symlinkat, JOIN("/dev/block/", device), AT_FDCWD, JOIN(run, "/systemd/volatile-root"));
  if (!trial) return;
  /* The system adds to the log through this mount, since its /sysroot is read-only. */
  const char *point = JOIN(run, "/cfstore/trial");
  require(open_file(point, O_WRONLY | O_CREAT), "make a file in /run");
  bind(trial, point);
}

static const char *directory_of(const char *path) {
  char *directory = (char *)JOIN(path), *end = directory + length_of(directory);
  while (end > directory && *end != '/') end--;
  *end = 0;
  return directory;
}

void run(char **argv) {
  const char *root = argv[0] && argv[1] ? argv[1] : "/sysroot";
  if (!argv[0] || *argv[0] != '/' || *root != '/') fail("usage: /PATH/setup-root [/ROOT]");
  const char *home = directory_of(argv[0]);
  arguments wanted = read_arguments();
  const char *state = JOIN("state/deploy/", wanted.image);
  CALL(umask, 022);

  enter_workshop(root);
  const char *trial = start_trial(wanted.entry);
  load_modules(home);
  mount_image(open_image(&wanted));
  mount_root(&wanted);
  mount_state(state);
  open_sysroot_folders();
  require_init(wanted.init);
  fill_run(home, root, state, trial);

  /* On top of the disk's mount and not in its place, since systemd would stop what needs that mount if it went. */
  require(mount("root", root, NULL, MS_BIND | MS_REC, NULL), "mount the new root");
  CALL(chdir, "/");
  CALL(umount2, WORKSHOP, DETACH);
  CALL(unlinkat, AT_FDCWD, WORKSHOP, AT_REMOVEDIR);
}
