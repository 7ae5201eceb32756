/* Finds what a new file shares with an old one, in the two forms that a static delta can use. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_make_bspatch);
JS_FUNCTION(js_match_blocks);
