/* Making, changing and ending mounts, the loop device ioctls, and a FUSE server's session. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_create_mount);
JS_FUNCTION(js_bind_writable);
JS_FUNCTION(js_attach_mount);
JS_FUNCTION(js_change_mount);
JS_FUNCTION(js_start_session);
JS_FUNCTION(js_unmount);
JS_FUNCTION(js_loop_find_free);
JS_FUNCTION(js_loop_configure);
