/* Needs that tests of any area may have. */
#pragma once

#include "kernel/test.h"

/* For struct need: the argument is a cpu_feature. */
bool need_cpu_feature(u64 feature);

extern const struct need need_intel;
