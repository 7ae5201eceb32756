/* Copies rows out of a table's columns. JavaScript copies four bytes at a time, and takes several times as long. */
#pragma once

#include "bridge.h"

JS_FUNCTION(js_gather_members);
JS_FUNCTION(js_gather_pieces);
