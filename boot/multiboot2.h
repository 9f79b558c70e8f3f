/* The multiboot2 information structure. Pure: it also compiles on the host. */
#pragma once

#include "kernel/boot_info.h"

#define MULTIBOOT2_LOADER_MAGIC 0x36d76289

/* Fills `boot`, which starts zeroed, from `size` bytes. It stops at the first malformed tag. */
void multiboot2_parse(struct boot_info *boot, const u8 *information, size_t size);
