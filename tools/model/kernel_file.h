/* A static ELF kernel with a multiboot header of either version. */
#pragma once

#include "base.h"

struct loadable {
    const uint8_t *bytes;
    uint64_t size; /* in the file */
    uint64_t linear, physical;
    uint64_t size_in_memory;
    bool executable, writable;
};

struct kernel_file {
    struct loadable parts[32];
    size_t part_count;
    uint64_t entry; /* physical */
    unsigned multiboot_version;
};

/* Ends the program if the file is no such kernel. */
void kernel_file_read(struct kernel_file *kernel, const char *path);
