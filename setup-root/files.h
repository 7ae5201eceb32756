/* Files and directories. Paths count from the working directory. */
#pragma once

#include <linux/stat.h>

#include "system.h"

long open_file(const char *path, int flags);
long status_of(const char *path, struct statx *status);
bool is_directory(const char *path);
/* False for an empty directory, and for anything that is not a directory. */
bool has_entries(const char *path);
/* It may exist already. */
void make_directory(const char *path);
/* Copies the files and directories in `from`, if there is one, into `to`. */
void copy_tree(const char *from, const char *to);
