#include "vmx/ept.h"

#include "arch/paging.h"
#include "kernel/memory.h"

#define ENTRIES 512

bool has_ept_capability(u64 capability)
{
    return vmx_caps()->ept_vpid & capability;
}

const struct need need_invept = {has_ept_capability, EPT_CAP_INVEPT, "no INVEPT",
                                 .first = &need_vmx};
const struct need need_invvpid = {has_ept_capability, EPT_CAP_INVVPID, "no INVVPID",
                                  .first = &need_vmx};

static const struct need need_ept_and_invept = {has_ept_capability, EPT_CAP_INVEPT, "no INVEPT",
                                                .first = NEED_CONTROL(EPT)};
const struct need need_ept = {has_ept_capability, EPT_CAP_2M_PAGES, "EPT has no 2 MiB pages",
                              .first = &need_ept_and_invept};

const struct need need_vpid = {has_ept_capability, EPT_CAP_INVVPID_TYPE(INVVPID_ALL),
                               "no INVVPID for all contexts", .first = NEED_CONTROL(VPID)};

u64 *ept_new(void)
{
    return pages_alloc(1);
}

u64 ept_pointer(const u64 *root)
{
    u64 type = vmx_caps()->ept_vpid & EPT_CAP_WRITE_BACK ? MEMORY_WRITE_BACK : MEMORY_UNCACHED;

    return with_field(physical_of(root) | type, EPTP_WALK, EPT_LEVELS - 1);
}

u64 ept_leaf(u64 physical, u64 rights, unsigned level)
{
    return with_field(physical | rights | (level ? EPT_LARGE : 0), EPT_MEMORY_TYPE,
                      MEMORY_WRITE_BACK);
}

/* A table for an entry at `level` that maps what the entry did: nothing, or a large page. */
static u64 table_in_place_of(u64 entry, unsigned level)
{
    u64 *table = pages_alloc(1);

    for (size_t i = 0; entry && i < ENTRIES; i++)
        table[i] = (level > 1 ? entry : entry & ~EPT_LARGE) + i * LEVEL_SPAN(level - 1);
    return physical_of(table) | EPT_ALL | EPT_USER_EXECUTE;
}

u64 *ept_entry(u64 *root, u64 guest_physical, unsigned level)
{
    u64 *table = root;

    for (unsigned above = EPT_LEVELS - 1; above > level; above--) {
        u64 *entry = &table[LEVEL_INDEX(guest_physical, above)];

        if (!*entry || *entry & EPT_LARGE)
            *entry = table_in_place_of(*entry, above);
        table = image_address(*entry & PTE_ADDRESS);
    }
    return &table[LEVEL_INDEX(guest_physical, level)];
}

void ept_map(u64 *root, u64 guest_physical, u64 physical, u64 rights)
{
    *ept_entry(root, guest_physical, 0) = ept_leaf(physical, rights, 0);
}

/* Devices stay uncached all the same, because the kernel's own page tables say so. */
u64 *ept_identity(void)
{
    u64 *root = ept_new();

    for (u64 start = 0; start < 4 * GIB; start += GIB) {
        u64 *directory = ept_entry(root, start, 1);

        for (size_t i = 0; i < ENTRIES; i++)
            directory[i] = ept_leaf(start + i * LARGE_PAGE_SIZE, EPT_ALL | EPT_USER_EXECUTE, 1);
    }
    return root;
}

void ept_flush(const u64 *root)
{
    u64 caps = vmx_caps()->ept_vpid;

    if (caps & EPT_CAP_INVEPT)
        invept(caps & EPT_CAP_INVEPT_TYPE(INVEPT_ALL) ? INVEPT_ALL : INVEPT_SINGLE,
               ept_pointer(root), 0);
}
