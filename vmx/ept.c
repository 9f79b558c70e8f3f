#include "vmx/ept.h"

#include "arch/paging.h"
#include "kernel/memory.h"
#include "vmx/operation.h"

#define LEVELS 4

u64 *ept_new(void)
{
    return pages_alloc(1);
}

u64 ept_pointer(const u64 *root)
{
    u64 type = vmx_caps()->ept_vpid & EPT_CAP_WRITE_BACK ? MEMORY_WRITE_BACK : MEMORY_UNCACHED;

    return with_field(physical_of(root) | type, EPTP_WALK, LEVELS - 1);
}

void ept_map(u64 *root, u64 guest_physical, u64 physical, u64 rights)
{
    u64 *table = root;

    for (unsigned level = LEVELS - 1; level; level--) {
        u64 *entry = &table[guest_physical >> (12 + 9 * level) & 511];

        if (!*entry)
            *entry = physical_of(pages_alloc(1)) | EPT_ALL | EPT_USER_EXECUTE;
        table = image_address(*entry & PTE_ADDRESS);
    }
    table[guest_physical >> 12 & 511] =
        with_field(physical | rights, EPT_MEMORY_TYPE, MEMORY_WRITE_BACK);
}

void ept_flush(const u64 *root)
{
    u64 caps = vmx_caps()->ept_vpid;

    if (caps & EPT_CAP_INVEPT)
        invept(caps & EPT_CAP_INVEPT_TYPE(INVEPT_ALL) ? INVEPT_ALL : INVEPT_SINGLE,
               ept_pointer(root), 0);
}
