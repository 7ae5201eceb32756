/* Finds what a new file shares with an old one, in the two forms that a static delta can use, and undoes a difference.
 */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_add_bytes);
JS_FUNCTION(js_make_bspatch);
JS_FUNCTION(js_match_blocks);
