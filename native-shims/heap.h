/* Making V8 and malloc give memory back. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_collect_garbage);
JS_FUNCTION(js_limit_malloc_slack);
JS_FUNCTION(js_trim_malloc);
