/* Packs and unpacks a static delta's parts with the system's liblzma. */
#pragma once

#include "bridge.h"

/* Decodes xz streams that follow each other, as `next` gives them, until it gives nothing or `emit` returns false.
 * Returns 0, or -ENOSYS, -EBADMSG, -E2BIG (past the memory limit), -ENOMEM or -ECANCELED. */
int xz_decode_stream(span (*next)(void *), bool (*emit)(void *, span), void *context, uint64_t memory_limit);

JS_FUNCTION(js_xz_decode);
JS_FUNCTION(js_xz_encode);
