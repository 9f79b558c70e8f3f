/* What the UEFI application knows of the kernel image that it carries. */
#pragma once

#include "arch/types.h"

/* Passed where a multiboot2 loader passes its own number; the information is then a boot_info. */
#define UEFI_LOADER_MAGIC 0x49464555

/* The first bytes of the image, from entry.asm. */
struct image_header {
    u32 uefi_entry_offset;
    u32 size_in_memory;
};
