/*
 * The capability MSRs agree with each other (SDM appendix G). Their reserved bits are not checked:
 * many have a meaning now. The project's own tests also run these on readings of real processors.
 */
#include "arch/bits.h"
#include "arch/msr.h"
#include "vmx/operation.h"

#define NEED_MSRS NEEDS(&need_vmx_msrs)

static struct allowed read_allowed(u32 index)
{
    u64 value;

    REQUIRE(CHECK_FAULT(try_rdmsr(index, &value), NO_FAULT, "reading MSR %#x", index));
    return (struct allowed){(u32)value, value >> 32};
}

TEST(vmx, caps, basic, "G.1", "IA32_VMX_BASIC gives a usable region size, width and memory type",
     NEED_MSRS)
{
    u64 basic = vmx_caps()->basic;
    u64 type = field_of(basic, BASIC_MEMORY_TYPE);

    CHECK_RANGE(field_of(basic, BASIC_REGION_SIZE), 1, PAGE_SIZE, "the size of a region");
    CHECK_BITS(basic, REGION_SHADOW, 0, "the revision");
    CHECK_BITS(basic, BASIC_32_BIT_ADDRESSES, 0, "on a 64-bit processor, IA32_VMX_BASIC");
    CHECK_EQ(type, type == MEMORY_UNCACHED ? MEMORY_UNCACHED : MEMORY_WRITE_BACK,
             "the memory type");
}

TEST(vmx, caps, required_is_offered, "G.2", "no control is both required and forbidden", NEED_MSRS)
{
    for (enum control_word word = 0; word < WORD_COUNT; word++) {
        struct allowed allowed = vmx_caps()->words[word];

        CHECK_BITS(allowed.offered, allowed.required, allowed.required, "the offered %s controls",
                   control_words[word].name);
    }
    CHECK_EQ(vmx_offers(vmx_caps(), CTL_HOST_64_BIT), true, "a 64-bit host being offered");
    CHECK_EQ(vmx_offers(vmx_caps(), CTL_IA32E_GUEST), true, "a 64-bit guest being offered");
}

TEST(vmx, caps, default1_reads_as_required, "G.2",
     "the first four control MSRs show every default1 control as required", NEED_MSRS)
{
    for (enum control_word word = 0; word < WORD_COUNT; word++) {
        const struct control_word_info *info = &control_words[word];

        if (info->default1)
            CHECK_BITS(read_allowed(info->msr).required, info->default1, info->default1,
                       "the required %s controls", info->name);
    }
}

static bool has_true_msrs(u64 unused)
{
    (void)unused;
    return vmx_caps()->basic & BASIC_TRUE_CONTROLS;
}

static const struct need need_true_msrs = {
    .met = has_true_msrs,
    .lacking = "no TRUE capability MSRs",
    .first = &need_vmx_msrs,
};

TEST(vmx, caps, true_msrs_agree, "G.2",
     "a TRUE MSR differs from its twin only by freeing default1 controls", NEEDS(&need_true_msrs))
{
    for (enum control_word word = 0; word < WORD_COUNT; word++) {
        const struct control_word_info *info = &control_words[word];

        if (info->true_msr) {
            struct allowed plain = read_allowed(info->msr);
            struct allowed exact = read_allowed(info->true_msr);

            CHECK_HEX(exact.offered, plain.offered, "the offered %s controls", info->name);
            CHECK_HEX(exact.required | info->default1, plain.required, "the required %s controls",
                      info->name);
        }
    }
}

TEST(vmx, caps, secondary_is_optional, "G.3.3", "no secondary control is required",
     NEEDS(NEED_CONTROL(ACTIVATE_SECONDARY)))
{
    CHECK_HEX(read_allowed(IA32_VMX_PROCBASED_CTLS2).required, 0, "the required controls");
}

TEST(vmx, caps, prerequisites_are_offered, "22.2.1.1",
     "a control that needs another is not offered without it", NEED_MSRS)
{
    static const enum control pairs[][2] = {
        {CTL_VIRTUAL_NMIS, CTL_NMI_EXITING},
        {CTL_NMI_WINDOW_EXITING, CTL_VIRTUAL_NMIS},
        {CTL_X2APIC_MODE, CTL_TPR_SHADOW},
        {CTL_APIC_REGISTERS, CTL_TPR_SHADOW},
        {CTL_INTERRUPT_DELIVERY, CTL_TPR_SHADOW},
        {CTL_POSTED_INTERRUPTS, CTL_INTERRUPT_DELIVERY},
        {CTL_UNRESTRICTED_GUEST, CTL_EPT},
        {CTL_PML, CTL_EPT},
        {CTL_EPTP_SWITCHING, CTL_EPT},
        {CTL_SAVE_TIMER, CTL_PREEMPTION_TIMER},
    };

    for (size_t i = 0; i < COUNT_OF(pairs); i++)
        CHECK_RANGE(vmx_offers(vmx_caps(), pairs[i][1]), vmx_offers(vmx_caps(), pairs[i][0]), 1,
                    "'%s' being offered for '%s'", control_name(pairs[i][1]),
                    control_name(pairs[i][0]));
}

TEST(vmx, caps, misc, "G.6", "IA32_VMX_MISC gives a possible number of CR3 targets", NEED_MSRS)
{
    CHECK_RANGE(field_of(vmx_caps()->misc, MISC_CR3_TARGETS), 0, 256, "CR3 targets");
    if (vmx_offers(vmx_caps(), CTL_UNRESTRICTED_GUEST))
        CHECK_BITS(vmx_caps()->misc, MISC_STORES_LMA, MISC_STORES_LMA,
                   "with unrestricted guests, IA32_VMX_MISC");
}

TEST(vmx, caps, cr0_fixed_bits, "G.7", "the bits of CR0 that are fixed to 1 may be 1", NEED_MSRS)
{
    struct allowed cr0 = vmx_caps()->cr0;
    u64 needed = cr0.required | CR0_PE | CR0_NE | CR0_PG;

    CHECK_BITS(cr0.offered, needed, needed, "IA32_VMX_CR0_FIXED1");
    CHECK_BITS(cr0.offered, BITS(63, 32), 0, "IA32_VMX_CR0_FIXED1");
}

TEST(vmx, caps, cr4_fixed_bits, "G.8",
     "the bits of CR4 that are fixed to 1 may be 1, and so may PAE", NEED_MSRS)
{
    struct allowed cr4 = vmx_caps()->cr4;
    u64 needed = cr4.required | CR4_PAE;

    CHECK_BITS(cr4.offered, needed, needed, "IA32_VMX_CR4_FIXED1");
    CHECK_BITS(cr4.required, CR4_VMXE, CR4_VMXE, "IA32_VMX_CR4_FIXED0");
}

/*
 * Real processors have optional fields with higher indexes than they admit: Westmere, Tiger
 * Lake.
 */
TEST(vmx, caps, highest_index, "G.9", "IA32_VMX_VMCS_ENUM covers the fields that always exist",
     NEED_MSRS)
{
    CHECK_RANGE(field_of(vmx_caps()->vmcs_enum, ENCODING_INDEX),
                field_of(vmcs_fields[GUEST_SYSENTER_CS].encoding, ENCODING_INDEX), UINT64_MAX,
                "the highest index");
}

static void check_any(u64 bits, const char *what)
{
    CHECK_EQ(!!(vmx_caps()->ept_vpid & bits), true, "any of the %s being supported", what);
}

TEST(vmx, caps, ept_is_usable, "G.10", "EPT comes with a walk length and a memory type",
     NEEDS(NEED_CONTROL(EPT)))
{
    check_any(EPT_CAP_4_LEVELS | EPT_CAP_5_LEVELS, "walk lengths");
    check_any(EPT_CAP_UNCACHED | EPT_CAP_WRITE_BACK, "memory types");
    if (vmx_caps()->ept_vpid & EPT_CAP_INVEPT)
        check_any(EPT_CAP_INVEPT_TYPE(INVEPT_SINGLE) | EPT_CAP_INVEPT_TYPE(INVEPT_ALL),
                  "types of INVEPT");
}
