/* Reads tarballs with the system's libarchive, which is what libostree reads them with, and undoes their compression.
 */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_unpacker_open);
JS_FUNCTION(js_unpacker_step);
JS_FUNCTION(js_unpacker_close);
