/* The TPR shadow: CR8 lives in the virtual-APIC page, and falling below a threshold is an exit. */
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

#define VIRTUAL_TPR 0x80
#define THRESHOLD 5

static void set_cr8(struct guest *guest, u64 priority)
{
    guest_at(guest, MODE_LONG, LABEL(guest_to_cr8));
    guest->registers.rdx = priority;
}

TEST(vmx, tpr, shadow_and_threshold, "21.4",
     "MOV CR8 uses the shadow, and one that goes below the threshold is followed by an exit",
     NEEDS(NEED_CONTROL(TPR_SHADOW)))
{
    struct guest *guest = guest_new();
    volatile u8 *page = pages_alloc(1);

    vmwrite(VIRTUAL_APIC_ADDRESS, physical_of(page));
    vmwrite(TPR_THRESHOLD, THRESHOLD);
    guest_control(CTL_TPR_SHADOW, true);
    page[VIRTUAL_TPR] = 0x9a;
    guest_at(guest, MODE_LONG, LABEL(guest_from_cr8));
    EXPECT_END(guest, LABEL(guest_from_cr8_after));
    CHECK_HEX(guest->registers.rdx, 9, "what the guest read");

    set_cr8(guest, THRESHOLD);
    EXPECT_END(guest, LABEL(guest_to_cr8_after));
    CHECK_HEX(page[VIRTUAL_TPR], THRESHOLD << 4, "the shadow at the threshold");
    set_cr8(guest, THRESHOLD - 1);
    EXPECT_EXIT(guest, .reason = REASON_TPR_BELOW_THRESHOLD, .at = LABEL(guest_to_cr8_after));
    CHECK_HEX(page[VIRTUAL_TPR], (THRESHOLD - 1) << 4, "the shadow below the threshold");
}
