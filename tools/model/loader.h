/*
 * Loads a kernel. QEMU's own loader knows neither multiboot2 nor 64-bit ELF files, so it starts a
 * placeholder, and the model swaps the kernel in when that is about to run.
 */
#pragma once

#include "kernel_file.h"

/* A descriptor of the placeholder. */
int loader_placeholder(void);

/* Runs the firmware, and leaves the processor at the kernel's first instruction. */
void loader_boot(const struct kernel_file *kernel, const char *command_line);
