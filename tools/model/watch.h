/* Breakpoints wherever an instruction that the model answers for may start, so that none slips by.
 */
#pragma once

#include "kernel_file.h"

/* At the addresses that the file gives. */
void watch_kernel(const struct kernel_file *kernel);

/* The first call adds RDMSR and WRMSR wherever else the page tables then map the kernel's code. */
void watch_aliases(void);
