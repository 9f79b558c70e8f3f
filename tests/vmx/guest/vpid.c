/*
 * VPIDs (24.1, 24.3). A processor may drop a translation at any time, so these tests demand only
 * that none outlives its invalidation, or shows under another VPID.
 */
#include "kernel/memory.h"
#include "tests/vmx/guest/own_tables.h"
#include "vmx/ept.h"

#define SOME_VPID 0x8421
#define DISPLACEMENT 8 /* of the operand of INVLPG */

static struct guest *tagged_guest(void)
{
    struct guest *guest = guest_new();

    guest_control(CTL_VPID, true);
    vmwrite(VPID, SOME_VPID);
    vmx_insist(invvpid(INVVPID_ALL, 0, 0), "INVVPID");
    return guest;
}

static void expect_mark(struct guest *guest, const struct own_tables *own, u8 mark)
{
    own_tables_enter(own, guest, MODE_LONG, LABEL(guest_load), MARK_AT);
    EXPECT_END(guest, LABEL(guest_load_after));
    CHECK_EQ(guest->registers.rax, mark, "the mark that the guest read");
}

/* The type is the row, or -1 for the guest's own INVLPG. */
TEST_FUNCTION(run_invalidation)
{
    int type = *(const int *)row;
    struct guest *guest = tagged_guest();
    struct own_tables own = own_tables_new(marked_page(1));
    u8 mark = 1;

    guest_set_bits(GUEST_CR4, CR4_PGE, true);
    for (u64 global = 0; global <= PTE_GLOBAL; global += PTE_GLOBAL) {
        if (global && type == INVVPID_SINGLE_KEEPING_GLOBALS)
            break;
        check_context("%s page", global ? "a global" : "an ordinary");
        *own.entry[0] |= global;
        vmx_insist(invvpid(INVVPID_ALL, 0, 0), "INVVPID");
        expect_mark(guest, &own, mark);
        *own.entry[0] = physical_of(marked_page(++mark)) | PTE_OPEN | global;
        guest->registers.rbx = OWN_LINEAR - DISPLACEMENT;
        if (type < 0)
            EXPECT_RUNS(guest, STEP(guest_invlpg));
        else
            CHECK_VMX(invvpid(type, SOME_VPID, OWN_LINEAR), VMX_OK, "INVVPID");
        expect_mark(guest, &own, mark);
    }
}

#define ROW(name, what, type, needed) \
    TEST_CASE(vmx, vpid, name, run_invalidation, "24.3.3.1", \
              "after " what ", the guest sees its changed page table", \
              NEEDS(&(const struct need){has_ept_capability, EPT_CAP_INVVPID_TYPE(needed), \
                                         "no such type of INVVPID", .first = &need_vpid}), \
              .row = &(const int){type})
#define TYPE_ROW(name, what, type) ROW(name, "INVVPID for " what, type, type)

TYPE_ROW(one_address, "one address", INVVPID_ADDRESS);
TYPE_ROW(one_context, "one context", INVVPID_SINGLE);
TYPE_ROW(all_contexts, "all contexts", INVVPID_ALL);
TYPE_ROW(keeping_globals, "one context but its globals", INVVPID_SINGLE_KEEPING_GLOBALS);
ROW(invlpg, "its own INVLPG", -1, INVVPID_ALL);

TEST(vmx, vpid, keeps_guests_apart, "24.3.2",
     "two VPIDs and the host each see their own page at one address, with no invalidation",
     NEEDS(&need_vpid))
{
    struct guest *guest = tagged_guest();
    struct own_tables own[] = {own_tables_new(marked_page(1)), own_tables_new(marked_page(2)),
                               own_tables_new(marked_page(3))};
    u64 host_root = physical_of(own[2].table[PAGING_LEVELS - 1]);

    write_cr3(host_root);
    vmwrite(HOST_CR3, host_root);
    for (unsigned turn = 0; turn < 4; turn++) {
        check_context("turn %u", turn + 1);
        vmwrite(VPID, SOME_VPID + turn % 2);
        expect_mark(guest, &own[turn % 2], 1 + turn % 2);
        CHECK_EQ(*(volatile u8 *)(OWN_LINEAR + MARK_AT), 3, "the mark that the host read");
    }
}
