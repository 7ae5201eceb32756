/* Gives staged files their names, and never replaces a file. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_move_objects);
JS_FUNCTION(js_rename_if_absent);
JS_FUNCTION(js_exchange);
