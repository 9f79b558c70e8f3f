/* The input is a multiboot2 information structure. */
#include "boot/multiboot2.h"

#include "selftest/fuzz/fuzz.h"

static bool is_contiguous(u64 mask)
{
    return ((mask + (mask & -mask)) & mask) == 0;
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
    struct boot_info boot = {0};

    multiboot2_parse(&boot, data, size);
    assert(boot.path == BOOT_MULTIBOOT2 || boot.path == BOOT_MULTIBOOT2_UEFI);
    assert(memchr(boot.command_line, 0, sizeof(boot.command_line)));
    assert(boot.ram_count <= COUNT_OF(boot.ram));
    for (size_t i = 0; i < boot.ram_count; i++)
        assert(boot.ram[i].start < boot.ram[i].end);
    for (size_t i = 0; i < COUNT_OF(boot.framebuffer.masks); i++)
        assert(is_contiguous(boot.framebuffer.masks[i]));
    return 0;
}
