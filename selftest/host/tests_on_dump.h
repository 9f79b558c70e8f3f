/* Runs the kernel's tests that only read capabilities, on the readings of a processor. */
#pragma once

#include "arch/cpuid.h"

/* Prints each test's name with "pass", "fail" or "skip". */
void run_tests_on(const struct cpu_source *source);
