/* The hot loop: inflate, hash twice, write and seal, in one pass over a file's bytes. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_ingest_open);
JS_FUNCTION(js_ingest_run);
JS_FUNCTION(js_ingest_discard);
