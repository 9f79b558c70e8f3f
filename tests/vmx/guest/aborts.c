/* VMX aborts (23.7). Each stops a processor until the next reset, while the first one watches. */
#include "arch/msr.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "kernel/needs.h"
#include "kernel/second_cpu.h"
#include "tests/vmx/guest/guest.h"

struct flaw {
    enum vmcs_field address, count;
    u64 bad_index;
    enum vmx_abort indicator;
};

struct trial {
    const struct flaw *flaw;
    u64 region;
    u64 index;
};

static void exit_with_list(void *context)
{
    const struct trial *trial = context;
    struct msr_entry *list = pages_alloc(1);
    struct guest *guest = guest_new();
    struct vmcs vmcs;

    /* The watcher must know the region beforehand. */
    vmx_insist(vmclear(trial->region), "VMCLEAR");
    vmx_insist(vmptrld(trial->region), "VMPTRLD");
    vmcs_init(&vmcs);
    vmcs_write(&vmcs, NULL);
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    list->index = trial->index;
    vmwrite(trial->flaw->address, physical_of(list));
    vmwrite(trial->flaw->count, 1);
    EXPECT_END(guest, LABEL(guest_nop_after));
    vmx_insist(vmclear(trial->region), "VMCLEAR");
}

static enum fate provoke(const struct flaw *flaw, u32 *indicator)
{
    struct trial trial = {flaw, vmx_new_region(), IA32_KERNEL_GS_BASE};
    volatile u32 *field = vmx_region_header(trial.region) + 1;
    enum fate fate;

    second_cpu_run(exit_with_list, &trial);
    CHECK_EQ(*field, 0, "the indicator after an exit with a good list");
    trial.index = flaw->bad_index;
    fate = second_cpu_sacrifice(exit_with_list, &trial, field);
    *indicator = *field;
    REQUIRE(CHECK_EQ(fate == FATE_RETURNED, false, "the exit with a bad list reached the host"));
    return fate;
}

TEST_FUNCTION(run_flaw)
{
    const struct flaw *flaw = row;
    u32 indicator;

    provoke(flaw, &indicator);
    CHECK_EQ(indicator, flaw->indicator, "the VMX-abort indicator");
}

static const struct flaw storing = {EXIT_STORE_ADDRESS, EXIT_STORE_COUNT, IA32_X2APIC_TPR,
                                    ABORT_STORING_MSRS};
static const struct flaw loading = {EXIT_LOAD_ADDRESS, EXIT_LOAD_COUNT, IA32_FS_BASE,
                                    ABORT_LOADING_MSRS};

TEST_CASE(vmx, abort, storing_msrs, run_flaw, "23.7",
          "an x2APIC register in the store list is VMX abort 1",
          NEEDS(&need_vmx, &need_second_cpu, &need_risky), .row = &storing);
TEST_CASE(vmx, abort, loading_msrs, run_flaw, "23.7",
          "IA32_FS_BASE in the host's load list is VMX abort 4",
          NEEDS(&need_vmx, &need_second_cpu, &need_risky), .row = &loading);

TEST(vmx, abort, stays_down, "23.7", "after a VMX abort, NMI, INIT and SIPI wake nothing",
     NEEDS(&need_vmx, &need_second_cpu, &need_risky))
{
    u32 indicator;

    CHECK_EQ(provoke(&loading, &indicator) == FATE_WOKE, false, "the processor woke");
}
