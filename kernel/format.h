/*
 * printf for the kernel. It knows %c, %s, %d, %u and %x, with the flags # and 0, a width, the
 * precision .* and the sizes l and z. Unlike C's, %#x prints zero as 0x0.
 */
#pragma once

#include <stdarg.h>

#include "arch/types.h"

void format_to(void (*put)(char c, void *context), void *context, const char *format, va_list args);

/* A string that is built piece by piece, and returned by value. What does not fit is dropped. */
struct text {
    size_t length;
    char chars[248];
};

PRINTF(2, 3) void text_add(struct text *text, const char *format, ...);
void text_add_list(struct text *text, const char *format, va_list args);
PRINTF(1, 2) struct text text_of(const char *format, ...);
