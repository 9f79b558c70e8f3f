/* What the log says of a failed test's standing: its rule, and whether it is unproven. */
#pragma once

#include "kernel/test.h"

void citation_log(const struct test *test);
