/* What tells processors apart: the BSP flag, the APIC ID, and registers of their own (C.1, 18.22).
 */
#include "arch/cpu.h"
#include "kernel/borrow.h"
#include "pmu/counters.h"
#include "tests/mp/peer.h"

#define PLANTED 0x12345678

TEST_FUNCTION(run_flag)
{
    CHECK_BITS(MSR_GET(IA32_APIC_BASE), APIC_BASE_BSP,
               second_cpu_is_boot(apic_id()) ? APIC_BASE_BSP : 0, "the BSP flag");
}

TEST_CASE(mp, bsp, flag_is_on_the_first, run_flag, "C.2",
          "the BSP flag is set if this is the processor that booted");
TEST_CASE(mp, bsp, flag_is_on_no_other, run_flag, "C.2",
          "the BSP flag is clear on another processor", .setting = &on_second_cpu);

TEST(mp, id, is_as_listed, "C.2", "another processor has the ID that the MADT and its CPUID give",
     .setting = &on_second_cpu)
{
    CHECK_HEX(apic_read(APIC_ID) >> (apic_is_x2apic() ? 0 : 24), second_cpu_id(), "its APIC ID");
    CHECK_HEX(cpu_initial_apic_id(), (u8)second_cpu_id(), "its initial ID in CPUID");
}

static bool has_a_counter(u64 unused)
{
    u64 value;

    (void)unused;
    return pmu_caps()->version && !try_rdmsr(IA32_PMC0, &value);
}

static const struct need need_a_counter = {has_a_counter, 0, "no architectural counter can be read",
                                           .first = &need_second_cpu};

static u64 read_counter_0(u64 unused)
{
    (void)unused;
    return rdmsr_or_zero(IA32_PMC0);
}

TEST(mp, counters, are_per_processor, "18.22",
     "a write to a counter does not reach another processor's", NEEDS(&need_a_counter))
{
    REQUIRE(CHECK_FAULT(counter_claim(0), NO_FAULT, "stopping general counter 0"));
    peer_start();
    MSR_SET(IA32_PMC0, PLANTED);
    CHECK_HEX(read_counter_0(0), PLANTED, "this processor's counter");
    CHECK_EQ(peer_call(read_counter_0, 0) == PLANTED, false, "the other's counter has that value");
}
