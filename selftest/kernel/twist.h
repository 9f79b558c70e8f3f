/*
 * The image in build/selftest takes one more option, twist=NAME,..., which changes the machine that
 * the tests see. The linker sends calls of a function to its WRAPPER; mk/checks.mk finds them by
 * name.
 */
#pragma once

#include "arch/types.h"

bool twist_is(const char *name);

#define REAL(function) __real_##function
#define WRAPPER(function) __wrap_##function

/* Declares both ends of a wrapped function. */
#define WRAPS(function) extern __typeof__(function) REAL(function), WRAPPER(function)
