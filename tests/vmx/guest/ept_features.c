/* What later processors added to EPT: accessed and dirty flags, logging, and switching of tables.
 */
#include "kernel/memory.h"
#include "tests/vmx/guest/far_page.h"

#define EPT_ACCESSED BIT(8)
#define EPT_DIRTY BIT(9)
#define LOG_ENTRIES 512
#define EPTP_LIST_ENTRIES 512

static const struct need need_flags = {.met = has_ept_capability,
                                       .argument = EPT_CAP_ACCESSED_DIRTY,
                                       .lacking = "EPT has no accessed and dirty flags",
                                       .first = &need_large_pages};

static void aim_with_flags(struct guest *guest, u64 access)
{
    aim(guest, access);
    guest_set_bits(EPT_POINTER, EPTP_ACCESSED_DIRTY, true);
}

static void check_flags(const struct guest *guest, u64 expected, const char *when)
{
    check_context("%s", when);
    CHECK_BITS(*entry_at(guest->ept, FAR_PAGE, 0), EPT_ACCESSED | EPT_DIRTY, expected, "the leaf");
    for (unsigned level = 1; level < OWN_LEVELS; level++)
        CHECK_BITS(*entry_at(guest->ept, FAR_PAGE, level), EPT_ACCESSED, expected & EPT_ACCESSED,
                   "the entry at level %u", level + 1);
}

TEST(vmx, ept, accessed_and_dirty, "later EPT accessed and dirty flags",
     "a read sets the accessed flags and a write the dirty flag, if the EPT pointer asks for that",
     NEEDS(NEED_CONTROL(EPT), &need_flags))
{
    struct guest *guest = far_guest(marked_page(0));

    expect_access(guest, EPT_WRITE);
    check_flags(guest, 0, "with the flags off");
    aim_with_flags(guest, EPT_READ);
    EXPECT_END(guest, LABEL(guest_load_after));
    check_flags(guest, EPT_ACCESSED, "after a read");
    aim_with_flags(guest, EPT_WRITE);
    EXPECT_END(guest, LABEL(guest_store_after));
    check_flags(guest, EPT_ACCESSED | EPT_DIRTY, "after a write");
}

/* Only the far page is clean, so that walks of the guest's own tables log nothing. */
static void dirty_all_else(const struct guest *guest)
{
    for (u64 address = 0; address < 4 * GIB; address += LARGE_PAGE_SIZE)
        for (unsigned level = 1; level <= OWN_LEVELS; level++)
            *entry_at(guest->ept, address, level) |= EPT_ACCESSED | (level == 1 ? EPT_DIRTY : 0);
}

TEST(vmx, ept, modification_log, "later page-modification logging",
     "the first write to a page is logged, and causes an exit if the log is full",
     NEEDS(NEED_CONTROL(PML), &need_flags))
{
    u8 *page = marked_page(1);
    struct guest *guest = far_guest(page);
    u64 *log = pages_alloc(1);

    dirty_all_else(guest);
    vmwrite(PML_ADDRESS, physical_of(log));
    guest_control(CTL_PML, true);
    vmwrite(PML_INDEX, UINT16_MAX);
    aim_with_flags(guest, EPT_WRITE);
    EXPECT_EXIT(guest, .reason = REASON_PML_FULL, .at = LABEL(guest_store), .undefined = ~0UL);
    CHECK_EQ(page[MARK_AT], 1, "the page's mark, while the log is full");

    vmwrite(PML_INDEX, LOG_ENTRIES - 1);
    for (unsigned writes = 1; writes <= 2; writes++) {
        aim_with_flags(guest, EPT_WRITE);
        EXPECT_END(guest, LABEL(guest_store_after));
        CHECK_EQ(vmread(PML_INDEX), LOG_ENTRIES - 2, "the index after %u writes", writes);
    }
    CHECK_HEX(log[LOG_ENTRIES - 1], FAR_PAGE, "the logged address");
}

static void switch_to(struct guest *guest, u64 index)
{
    check_context("index %lu", index);
    guest_at(guest, MODE_LONG, LABEL(guest_vmfunc));
    guest->registers.rcx = index;
}

TEST(vmx, ept, switching, "later VM functions",
     "VMFUNC 0 switches to a valid entry of the list, and causes an exit for any other",
     NEEDS(NEED_CONTROL(EPT), NEED_CONTROL(EPTP_SWITCHING), &need_large_pages))
{
    static const u64 bad_indexes[] = {0, EPTP_LIST_ENTRIES};
    struct guest *guest = far_guest(marked_page(1));
    u64 *other = far_tables(marked_page(2));
    u64 *list = pages_alloc(2);

    list[EPTP_LIST_ENTRIES - 1] = list[EPTP_LIST_ENTRIES] = ept_pointer(other);
    ept_flush(other);
    vmwrite(EPTP_LIST, physical_of(list));
    guest_control(CTL_VM_FUNCTIONS, true);
    guest_control(CTL_EPTP_SWITCHING, true);
    expect_access(guest, EPT_READ);
    CHECK_EQ(guest->registers.rax, 1, "the mark under the first tables");
    for (size_t i = 0; i < COUNT_OF(bad_indexes); i++) {
        switch_to(guest, bad_indexes[i]);
        EXPECT_EXIT(guest, .reason = REASON_VMFUNC, .at = LABEL(guest_vmfunc),
                    .next = LABEL(guest_vmfunc_after));
    }

    switch_to(guest, EPTP_LIST_ENTRIES - 1);
    EXPECT_END(guest, LABEL(guest_vmfunc_after));
    CHECK_HEX(vmread(EPT_POINTER), ept_pointer(other), "the EPT pointer");
    vmwrite(GUEST_RIP, label_ip(LABEL(guest_load), MODE_LONG));
    guest->registers.rbx = SPARE_LINEAR + MARK_AT;
    EXPECT_END(guest, LABEL(guest_load_after));
    CHECK_EQ(guest->registers.rax, 2, "the mark under the other tables");
}
