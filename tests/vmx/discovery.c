/* Which MSRs come with VMX, and IA32_FEATURE_CONTROL, through which firmware allows it. */
#include "arch/msr.h"
#include "arch/regs.h"
#include "tests/vmx/checks.h"

TEST(vmx, caps, present, "19.6",
     "where CPUID shows VMX, its MSRs are there and CR4.VMXE can be set", NEEDS(&need_vmx_listed))
{
    u64 value;

    CHECK_FAULT(try_rdmsr(IA32_FEATURE_CONTROL, &value), NO_FAULT, "reading IA32_FEATURE_CONTROL");
    for (u32 index = IA32_VMX_BASIC; index <= IA32_VMX_VMCS_ENUM; index++)
        CHECK_FAULT(try_rdmsr(index, &value), NO_FAULT, "reading MSR %#x", index);
    CHECK_RANGE(vmx_caps()->basic, 1, UINT64_MAX, "IA32_VMX_BASIC");
    if (try_rdmsr(IA32_FEATURE_CONTROL, &value) == NO_FAULT && value & FEATURE_VMX)
        CHECK_FAULT(try_write_cr4(read_cr4() | CR4_VMXE), NO_FAULT, "setting CR4.VMXE");
}

static bool msr_is_announced(u32 index)
{
    const struct vmx_caps *caps = vmx_caps();

    for (enum control_word word = 0; word < WORD_COUNT; word++) {
        if (index == control_words[word].true_msr)
            return caps->basic & BASIC_TRUE_CONTROLS;
        if (index == control_words[word].msr)
            return vmx_offers(caps, word_activator(word));
    }
    return index != IA32_VMX_EPT_VPID_CAP || vmx_offers(caps, CTL_EPT) ||
           vmx_offers(caps, CTL_VPID);
}

/* A hypervisor may show an MSR for a feature that it hides, so only this direction is checked. */
TEST(vmx, caps, announced_msrs_exist, "G.3.3",
     "each capability MSR that another announces can be read", NEEDS(&need_vmx_msrs))
{
    u64 value;

    for (u32 index = IA32_VMX_BASIC; index <= IA32_VMX_EXIT_CTLS2; index++)
        if (msr_is_announced(index))
            CHECK_FAULT(try_rdmsr(index, &value), NO_FAULT, "reading MSR %#x", index);
}

TEST(vmx, caps, read_only, "G.1", "no capability MSR can be written", NEEDS(&need_vmx_msrs))
{
    u64 value;

    for (u32 index = IA32_VMX_BASIC; index <= IA32_VMX_EXIT_CTLS2; index++)
        if (try_rdmsr(index, &value) == NO_FAULT)
            CHECK_FAULT(try_wrmsr(index, value), FAULT_GP0, "writing MSR %#x", index);
    CHECK_FAULT(try_wrmsr(IA32_KERNEL_GS_BASE, 0), NO_FAULT, "writing an ordinary MSR");
}

TEST(vmx, feature, lock_holds, "19.7", "once locked, IA32_FEATURE_CONTROL refuses every write",
     NEEDS(&need_vmx))
{
    u64 value = rdmsr(IA32_FEATURE_CONTROL);

    REQUIRE(CHECK_BITS(value, FEATURE_LOCKED, FEATURE_LOCKED, "IA32_FEATURE_CONTROL"));
    CHECK_FAULT(try_wrmsr(IA32_FEATURE_CONTROL, value), FAULT_GP0, "writing the same value");
    CHECK_FAULT(try_wrmsr(IA32_FEATURE_CONTROL, value & ~FEATURE_LOCKED), FAULT_GP0, "unlocking");
    CHECK_HEX(rdmsr(IA32_FEATURE_CONTROL), value, "IA32_FEATURE_CONTROL afterwards");
    CHECK_FAULT(try_wrmsr(IA32_KERNEL_GS_BASE, 0), NO_FAULT, "writing an ordinary MSR");
}

static bool was_unlocked(u64 unused)
{
    (void)unused;
    return !vmx_unlocking()->was_locked;
}

static const struct need need_unlocked = {
    .met = was_unlocked,
    .lacking = "the firmware has locked IA32_FEATURE_CONTROL",
    .first = &need_vmx_msrs,
};

TEST(vmx, feature, vmxon_needs_the_lock, "19.7",
     "VMXON faults until VMX is both enabled and locked", NEEDS(&need_unlocked))
{
    const struct vmx_unlocking *steps = vmx_unlocking();

    CHECK_VMX(steps->vmxon_unlocked, FAULT_GP0, "VMXON as the firmware left it");
    CHECK_FAULT(steps->enabling, NO_FAULT, "enabling VMX");
    CHECK_VMX(steps->vmxon_enabled_but_unlocked, FAULT_GP0, "VMXON before the lock");
    CHECK_FAULT(steps->locking, NO_FAULT, "locking");
    vmx_prepare();
    CHECK_VMX(vmxon(vmx_new_region()), VMX_OK, "VMXON after the lock");
}
