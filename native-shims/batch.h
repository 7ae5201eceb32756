/* Hashes many files in a single trip to the thread pool. Each file gets its own result. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_hash_files);
