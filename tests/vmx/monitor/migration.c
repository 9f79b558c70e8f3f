/* Moving a VMCS between processors (26.8.2). */
#include "arch/apic.h"
#include "kernel/second_cpu.h"
#include "tests/vmx/guest/guest.h"

#define MARKER 0x1122334455667788

struct migrant {
    struct guest *guest;
    u64 region;
    u64 first_rsp;
    u64 turns;
};

/* Takes the VMCS, lets its guest move RSP down once more, and gives it up. */
static void take_a_turn(struct migrant *it)
{
    struct vmcs here;

    check_context("turn %lu, on APIC ID %u", ++it->turns, apic_id());
    REQUIRE(CHECK_VMX(vmptrld(it->region), VMX_OK, "VMPTRLD"));
    CHECK_HEX(vmread(CR4_SHADOW), MARKER + it->turns - 1, "a field from the last turn");
    vmwrite(CR4_SHADOW, MARKER + it->turns);
    vmcs_init(&here);
    vmwrite(HOST_GDTR_BASE, here.field[HOST_GDTR_BASE]);
    vmwrite(HOST_TR_BASE, here.field[HOST_TR_BASE]);

    CHECK_VMX(vmx_enter(&it->guest->registers, true), VMX_FAIL(ERROR_VMRESUME_NOT_LAUNCHED),
              "VMRESUME");
    it->guest->launched = false;
    CHECK_EQ(it->first_rsp - vmread(GUEST_RSP), 8 * (it->turns - 1),
             "the guest's stack, before it runs");
    EXPECT_RUNS(it->guest, STEP(guest_invert));
    CHECK_VMX(vmclear(it->region), VMX_OK, "VMCLEAR");
}

static void visit(void *context)
{
    vmx_start();
    take_a_turn(context);
}

TEST(vmx, migrate, there_and_back, "26.8.2",
     "after VMCLEAR a VMCS, or a copy of it, is launched on another processor with its state whole",
     NEEDS(&need_vmx, &need_second_cpu))
{
    struct migrant it = {.guest = guest_start(MODE_LONG, LABEL(guest_invert))};
    u64 copy = vmx_new_region();

    it.first_rsp = vmread(GUEST_RSP);
    vmwrite(CR4_SHADOW, MARKER);
    vmx_insist(vmptrst(&it.region), "VMPTRST");
    vmx_insist(vmclear(it.region), "VMCLEAR");
    take_a_turn(&it);
    second_cpu_run(visit, &it);
    take_a_turn(&it);

    memcpy(vmx_region_header(copy), vmx_region_header(it.region), PAGE_SIZE);
    it.region = copy;
    second_cpu_run(visit, &it);
    CHECK_EQ(it.turns, 4, "turns");
}
