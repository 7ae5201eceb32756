/* Decodes a static delta's part with the system's liblzma. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_xz_decode);
