/* Receiving a descriptor over a Unix socket, which is how fusermount3 hands over /dev/fuse. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_socket_pair);
JS_FUNCTION(js_receive_descriptor);
