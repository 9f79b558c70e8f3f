/* What CPUID says of the counters agrees with itself, and with what exists. */
#include "tests/pmu/needs.h"

TEST(pmu, listed, widths, "18.13.2.1", "counters of each kind that is listed have 32 to 64 bits",
     NEEDS(&need_counters))
{
    CHECK_RANGE(pmu_caps()->general_width, 32, 64, "the width of the general counters");
    if (pmu_caps()->listed & ALL_FIXED)
        CHECK_RANGE(pmu_caps()->fixed_width, 32, 64, "the width of the fixed counters");
}

static bool has_extended_leaf(u64 unused)
{
    (void)unused;
    return pmu_caps()->has_extended_leaf;
}

static const struct need need_extended_leaf = {has_extended_leaf, 0, "no CPUID leaf 23H",
                                               .first = &need_counters};

TEST(pmu, listed, leaf_23_has_all, "later CPUID leaf 23H",
     "leaf 23H lists every counter and event that leaf 0AH does", NEEDS(&need_extended_leaf))
{
    const struct perfmon *caps = pmu_caps();

    CHECK_BITS(caps->listed, caps->basic_counters, caps->basic_counters, "its counters");
    CHECK_BITS(caps->events, caps->basic_events, caps->basic_events, "its events");
}

/* Of one kind: the holes among those that exist, and the one after the last. */
static void check_the_rest_fault(u64 kind)
{
    u64 present = pmu_counters() & kind;
    unsigned last = 63 - __builtin_clzl(present);
    u64 unused;

    FOR_EACH_BIT (counter, low_bits(last + 2) & kind)
        CHECK_FAULT(try_rdmsr(counter_msr(counter), &unused),
                    present & BIT(counter) ? NO_FAULT : FAULT_GP0, "reading MSR %#x, %s",
                    counter_msr(counter), counter_name(counter).chars);
}

TEST(pmu, listed, no_more_general, "18.13.1.1",
     "the MSR of a general counter that is not listed faults", NEEDS(&need_counters))
{
    check_the_rest_fault(ALL_GENERAL);
}

TEST(pmu, listed, no_more_fixed, "18.13.2.1",
     "the MSR of a fixed counter that is not listed faults, also in a hole of the list",
     NEEDS(&need_fixed_counter))
{
    check_the_rest_fault(ALL_FIXED);
}
