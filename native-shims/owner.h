/* Lets root create files as another user. Changing their owner afterwards would follow wherever that user had
 * pointed a path; this way root can write only where the user can. */
#pragma once

#include <sys/types.h>

#include "bridge.h"

typedef struct {
  uid_t uid;
  gid_t gid;
} owner;

/* From [uid, gid]. Null gives root, which stands for the process's own user. */
owner to_owner(napi_env env, napi_value value);
/* For this thread alone, until it is called with root. */
void act_as(owner user);
/* Opens a new file for writing, like open(2). */
int create_as(owner user, const char *path);

JS_FUNCTION(js_act_as);
