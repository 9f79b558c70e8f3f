/* EPT (24.2): rights, misconfigurations, and the exits for both. */
#include "tests/vmx/guest/far_page.h"

#define NEEDS_EPT NEEDS(NEED_CONTROL(EPT), &need_large_pages)

/* The qualification of a violation. Later processors define the bits above these. */
#define VIOLATION_RIGHTS BITS(5, 3)
#define VIOLATION_OF_TRANSLATED_LINEAR BITS(8, 7)
#define VIOLATION_LATER (BITS(63, 9) | BIT(6))

static void expect_violation(struct guest *guest, u64 access, u64 rights)
{
    u64 offset = aim(guest, access);

    if (!EXPECT_EXIT(guest, .reason = REASON_EPT_VIOLATION, .undefined = VIOLATION_LATER,
                     .at = access == EPT_EXECUTE ? NULL : code_for(access),
                     .qualification = with_field(access | VIOLATION_OF_TRANSLATED_LINEAR,
                                                 VIOLATION_RIGHTS, rights)))
        return;
    CHECK_HEX(vmread(GUEST_PHYSICAL_ADDRESS), FAR_PAGE + offset, "the guest-physical address");
    CHECK_HEX(vmread(GUEST_LINEAR_ADDRESS), SPARE_LINEAR + offset, "the guest-linear address");
}

static void expect_misconfiguration(struct guest *guest, u64 undefined)
{
    u64 offset = aim(guest, EPT_READ);

    if (EXPECT_EXIT(guest, .reason = REASON_EPT_MISCONFIGURATION, .at = code_for(EPT_READ),
                    .undefined = undefined))
        CHECK_HEX(vmread(GUEST_PHYSICAL_ADDRESS), FAR_PAGE + offset, "the guest-physical address");
}

static bool is_misconfigured(u64 rights)
{
    if (rights == EPT_EXECUTE)
        return !has_ept_capability(EPT_CAP_EXECUTE_ONLY);
    return (rights & (EPT_READ | EPT_WRITE)) == EPT_WRITE;
}

TEST(vmx, ept, rights, "24.2.4.2",
     "each set of rights, at each level, allows, refuses or misconfigures each access", NEEDS_EPT)
{
    struct guest *guest = far_guest(marked_page(0));

    for (unsigned level = 0; level < OWN_LEVELS; level++) {
        u64 *entry = entry_at(guest->ept, FAR_PAGE, level);

        for (u64 rights = 0; rights <= EPT_ALL; rights++) {
            *entry = with_field(*entry, EPT_ALL, rights);
            for (u64 access = EPT_READ; access <= EPT_EXECUTE; access <<= 1) {
                check_context("level %u, rights %lu, access %lu", level + 1, rights, access);
                if (is_misconfigured(rights))
                    expect_misconfiguration(guest, ~0UL);
                else if (rights & access)
                    expect_access(guest, access);
                else
                    expect_violation(guest, access, rights);
            }
        }
    }
}

TEST(vmx, ept, memory_types, "24.2.4.1", "memory types 2, 3 and 7 are misconfigurations", NEEDS_EPT)
{
    struct guest *guest = far_guest(marked_page(0));
    u64 *entry = entry_at(guest->ept, FAR_PAGE, 0);

    for (u64 type = 0; type < 8; type++) {
        check_context("type %lu", type);
        *entry = with_field(*entry, EPT_MEMORY_TYPE, type);
        if (type == 2 || type == 3 || type == 7)
            expect_misconfiguration(guest, ~0UL);
        else
            expect_access(guest, EPT_READ);
    }
}

TEST(vmx, ept, misconfiguration_has_no_qualification, "23.2.1",
     "a write-only page clears the qualification that a violation has left", NEEDS_EPT)
{
    struct guest *guest = far_guest(marked_page(0));
    u64 *entry = entry_at(guest->ept, FAR_PAGE, 0);

    *entry = with_field(*entry, EPT_ALL, 0);
    expect_violation(guest, EPT_READ, 0);
    *entry |= EPT_WRITE;
    expect_misconfiguration(guest, 0);
}

TEST(vmx, ept, remap, "24.3.3.1", "after INVEPT the guest reads and writes the new page", NEEDS_EPT)
{
    u8 *first = marked_page(1);
    u8 *second = marked_page(2);
    struct guest *guest = far_guest(first);

    expect_access(guest, EPT_READ);
    CHECK_EQ(guest->registers.rax, 1, "the first page's mark");
    ept_map(guest->ept, FAR_PAGE, physical_of(second), EPT_ALL);
    expect_access(guest, EPT_READ);
    CHECK_EQ(guest->registers.rax, 2, "the second page's mark");
    expect_access(guest, EPT_WRITE);
    CHECK_EQ(first[MARK_AT], 1, "the first page, after a store of 0");
    CHECK_EQ(second[MARK_AT], 0, "the second page, after a store of 0");
}
