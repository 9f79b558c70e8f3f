#include "tests/vmx/guest/own_tables.h"

#include "kernel/memory.h"
#include "vmx/ept.h"

struct own_tables own_tables_new(const void *page)
{
    struct own_tables own;

    for (unsigned level = 0; level < PAGING_LEVELS; level++) {
        own.table[level] = pages_alloc(1);
        if (level == PAGING_LEVELS - 1)
            memcpy(own.table[level], (const void *)(DIRECT_MAP + read_cr3()), PAGE_SIZE);
        own.entry[level] = &own.table[level][LEVEL_INDEX(OWN_LINEAR, level)];
        *own.entry[level] = physical_of(level ? own.table[level - 1] : page) | PTE_OPEN;
    }
    return own;
}

void own_tables_enter(const struct own_tables *own, struct guest *guest, enum mode mode,
                      const struct label *start, u64 offset)
{
    guest_at(guest, mode, start);
    vmwrite(GUEST_CR3, physical_of(own->table[PAGING_LEVELS - 1]));
    guest->registers.rbx = OWN_LINEAR + offset;
}

u8 *marked_page(u8 mark)
{
    u8 *page = pages_alloc(1);

    memcpy(page, (const void *)label_linear(LABEL(guest_cpuid), MODE_LONG), MARK_AT);
    page[MARK_AT] = mark;
    return page;
}

const struct label *code_for(u64 access)
{
    if (access == EPT_EXECUTE)
        return LABEL(guest_jump);
    return access == EPT_READ ? LABEL(guest_load) : LABEL(guest_store);
}

u64 offset_for(u64 access)
{
    return access == EPT_EXECUTE ? 0 : MARK_AT;
}
