#include "base.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void quit(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    fputs("assay-model: ", stderr);
    vfprintf(stderr, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized) */
    fputc('\n', stderr);
    va_end(arguments);
    exit(EXIT_NO_VERDICT);
}

unsigned random_below(unsigned limit)
{
    static unsigned short state[3] = {0x2008, 0x11, 0x3b};

    return (unsigned)(erand48(state) * limit);
}
