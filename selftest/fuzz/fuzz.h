/*
 * What the libFuzzer programs share. Sanitizers watch each parser's accesses and arithmetic, and
 * assertions hold its result against what the rest of the kernel takes for granted.
 */
#pragma once

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "arch/types.h"

int LLVMFuzzerTestOneInput(const u8 *data, size_t size);
