/* Setting extended attributes, which Node cannot do. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_set_xattr);
JS_FUNCTION(js_remove_xattr);
