/* Deleting many files at once. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_remove_many);
