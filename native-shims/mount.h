/* Detached mounts, umount2(2) and the loop device ioctls. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_create_mount);
JS_FUNCTION(js_bind_writable);
JS_FUNCTION(js_attach_mount);
JS_FUNCTION(js_unmount);
JS_FUNCTION(js_loop_find_free);
JS_FUNCTION(js_loop_configure);
