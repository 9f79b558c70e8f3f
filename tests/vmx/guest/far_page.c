#include "tests/vmx/guest/far_page.h"

#include "kernel/memory.h"

#define EPT_LARGE BIT(7)

const struct need need_large_pages = {.met = has_ept_capability,
                                      .argument = EPT_CAP_2M_PAGES,
                                      .lacking = "EPT has no 2 MiB pages",
                                      .first = &need_invept};

u64 *entry_at(u64 *table, u64 address, unsigned level)
{
    for (unsigned above = OWN_LEVELS; above > level; above--)
        table = image_address(table[address >> (12 + 9 * above) & 511] & PTE_ADDRESS);
    return &table[address >> (12 + 9 * level) & 511];
}

u8 *marked_page(u8 mark)
{
    u8 *page = pages_alloc(1);

    memcpy(page, (const void *)label_linear(LABEL(guest_cpuid), MODE_LONG), MARK_AT);
    page[MARK_AT] = mark;
    return page;
}

u64 *far_tables(const u8 *page)
{
    u64 *root = ept_new();

    for (u64 address = 0; address < 4 * GIB; address += LARGE_PAGE_SIZE) {
        if (address % GIB == 0)
            ept_map(root, address, address, 0);
        *entry_at(root, address, 1) =
            with_field(address | EPT_ALL | EPT_LARGE, EPT_MEMORY_TYPE, MEMORY_WRITE_BACK);
    }
    ept_map(root, FAR_PAGE, physical_of(page), EPT_ALL);
    return root;
}

struct guest *far_guest(const u8 *page)
{
    struct guest *guest = guest_new();

    guest->ept = far_tables(page);
    page_map(SPARE_LINEAR, page, PTE_OPEN);
    paging_set(SPARE_LINEAR, FAR_PAGE | (PTE_OPEN & ~PTE_USER));
    return guest;
}

const struct label *code_for(u64 access)
{
    if (access == EPT_EXECUTE)
        return LABEL(guest_jump);
    return access == EPT_READ ? LABEL(guest_load) : LABEL(guest_store);
}

u64 aim(struct guest *guest, u64 access)
{
    u64 offset = access == EPT_EXECUTE ? 0 : MARK_AT;

    ept_flush(guest->ept);
    guest_at(guest, MODE_LONG, code_for(access));
    guest->registers.rbx = SPARE_LINEAR + offset;
    return offset;
}

void expect_access(struct guest *guest, u64 access)
{
    aim(guest, access);
    if (EXPECT_END(guest, NULL) && access == EPT_EXECUTE)
        CHECK_HEX(vmread(GUEST_RIP), SPARE_LINEAR, "the guest's RIP");
}
