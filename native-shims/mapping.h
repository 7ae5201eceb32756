/* Read-only file mappings that survive truncation and fs-verity failures, and giving pages back. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_map_file);
JS_FUNCTION(js_release_memory);
JS_FUNCTION(js_unmap_file);
