/* A cpu_source that answers from a file of "cpuid ..." and "msr ..." lines. */
#pragma once

#include "arch/cpuid.h"

/* Exits if the file cannot be read. */
const struct cpu_source *dump_source_open(const char *path);
