/* Packs and unpacks a static delta's parts with the system's liblzma. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_xz_decode);
JS_FUNCTION(js_xz_encode);
