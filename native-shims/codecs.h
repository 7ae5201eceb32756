/* The system's compression libraries, opened at run time so that building needs none of their headers. */
#pragma once

#include "bridge.h"

#define BIND(library, field, symbol) ((*(void **)&(field) = dlsym(library, symbol)) != NULL)

/* True if `input` is exactly one raw deflate stream that fills `output`. False for anything else,
 * and where libdeflate is not installed; zlib then takes over. */
bool inflate_whole(span input, span output);

JS_FUNCTION(js_has_libdeflate);
JS_FUNCTION(js_zstd_compress);
JS_FUNCTION(js_zstd_compress_into);
JS_FUNCTION(js_zstd_decompress);
