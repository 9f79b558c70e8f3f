/* The MSRs of the x2APIC (B.1). Which of these tests run hangs on the mode that the firmware chose.
 */
#include "arch/apic.h"
#include "tests/msr/access.h"

static bool is_in_mode(u64 x2apic)
{
    return apic_is_x2apic() == x2apic;
}

static const struct need need_xapic = {is_in_mode, false, "the APIC is in x2APIC mode",
                                       .first = NEED_FEATURE(X2APIC)};
static const struct need need_x2apic = {is_in_mode, true, "the APIC is not in x2APIC mode",
                                        .first = NEED_FEATURE(X2APIC)};

static const u8 readable[] = {APIC_ID,
                              APIC_VERSION,
                              APIC_TPR,
                              APIC_PPR,
                              APIC_LDR,
                              APIC_SPURIOUS,
                              APIC_ISR,
                              APIC_TMR,
                              APIC_IRR,
                              APIC_ESR,
                              APIC_ICR,
                              APIC_LVT_TIMER,
                              APIC_LVT_LINT0,
                              APIC_LVT_LINT1,
                              APIC_LVT_ERROR,
                              APIC_TIMER_INITIAL,
                              APIC_TIMER_CURRENT,
                              APIC_TIMER_DIVIDE};

static void check_reads(const u8 *registers, size_t count, fault_t expected)
{
    for (size_t i = 0; i < count; i++)
        CHECK_FAULT(msr_read_fault(X2APIC_MSR(registers[i])), expected, "reading MSR %#x",
                    X2APIC_MSR(registers[i]));
}

TEST(msr, x2apic, closed_in_xapic_mode, "B.1", "in xAPIC mode its MSRs give #GP(0)",
     NEEDS(&need_xapic))
{
    CHECK_READABLE(IA32_APIC_BASE);
    check_reads(readable, COUNT_OF(readable), FAULT_GP0);
    CHECK_FAULT(try_wrmsr(X2APIC_MSR(APIC_TPR), 0), FAULT_GP0, "writing the TPR");
}

TEST(msr, x2apic, readable, "B.1", "its registers can be read, but for EOI, self IPI and the gaps",
     NEEDS(&need_x2apic))
{
    static const u8 closed[] = {APIC_EOI, APIC_SELF_IPI, APIC_DFR, APIC_ICR_HIGH, 0, 0xff};

    check_reads(readable, COUNT_OF(readable), NO_FAULT);
    check_reads(closed, COUNT_OF(closed), FAULT_GP0);
}

TEST(msr, x2apic, read_only, "B.1", "a write to one that only reports gives #GP(0)",
     NEEDS(&need_x2apic))
{
    static const u8 registers[] = {APIC_ID,  APIC_VERSION, APIC_PPR, APIC_LDR,
                                   APIC_ISR, APIC_TMR,     APIC_IRR, APIC_TIMER_CURRENT};

    CHECK_FAULT(try_wrmsr(X2APIC_MSR(APIC_TPR), 0), NO_FAULT, "writing the TPR");
    for (size_t i = 0; i < COUNT_OF(registers); i++)
        run_msr_read_only(mode, &(u32){X2APIC_MSR(registers[i])});
}

TEST(msr, x2apic, reserved, "B.1", "EOI and the ESR take only 0, and the TPR only eight bits",
     NEEDS(&need_x2apic))
{
    static const u8 registers[] = {APIC_EOI, APIC_ESR, APIC_TPR};

    for (size_t i = 0; i < COUNT_OF(registers); i++) {
        u32 index = X2APIC_MSR(registers[i]);

        CHECK_FAULT(try_wrmsr(index, 0), NO_FAULT, "writing 0 to MSR %#x", index);
        CHECK_FAULT(try_wrmsr(index, BIT(8)), FAULT_GP0, "writing bit 8 to MSR %#x", index);
        CHECK_FAULT(try_wrmsr(index, BIT(32)), FAULT_GP0, "writing bit 32 to MSR %#x", index);
    }
}
