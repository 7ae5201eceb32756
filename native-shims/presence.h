/* Checks that thousands of objects are in the store, without a string or a call from JavaScript for each. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_find_present);
