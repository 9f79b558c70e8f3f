/* The lines of the log that describe the machine and the run. */
#pragma once

#include "kernel/boot_info.h"

/* Registers a function that adds "# key: ..." lines. They come in the order of their keys. */
#define DESCRIBE(key, function) \
    __attribute__((section(".describers." #key))) void (*const describer_##key)(void) = (function)

void header_log(const struct boot_info *boot, u64 interrupted_in);

/* The lines about the processor, once the kernel has moved to another. */
void header_log_again(const char *processor);
